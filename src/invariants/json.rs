//! JSON documents, their views and their masks.

use serde_json::Value as Json;

use super::{Choices, SECRET, find};
use crate::json::{self, Document, FragmentMasker, Leniency, Value};
use crate::segment::{Mask, merge};

/// The parser agrees with serde_json, and a view hides no text.
pub fn json(input: &[u8]) {
    let (mut choices, payload) = Choices::split(input);
    let payload = String::from_utf8_lossy(payload);
    for text in texts(&payload) {
        assert_eq!(json::unquote(json::quote(text).strip_prefix('"').unwrap()), format!("{text}\""));
        let (document, reference) = (Document::parse(text), serde_json::from_str::<Json>(text));
        // serde_json's own values have no room for lone surrogates, huge numbers or the deepest nesting.
        let Ok(reference) = reference else {
            assert!(document.is_err() || json::is_valid(text));
            continue;
        };
        let has_duplicates = colons_outside_strings(text) > colons_outside_strings(&reference.to_string());
        assert_eq!(document.is_err(), has_duplicates);
        let Ok(document) = document else { continue };
        assert_eq!(rebuilt(document.root()), reference);
        check_view(text, &reference);

        let cut = text.floor_char_boundary(text.len() * choices.below(256) / 255);
        let completed = json::complete(&text[..cut]);
        assert!(completed.as_deref().is_none_or(json::is_valid));
        assert!(cut < text.len() || completed.as_deref() == Some(text));
    }
}

/// A mask hides what it covers, and JSON stays valid, whole or in fragments.
pub fn masks(input: &[u8]) {
    let (mut choices, payload) = Choices::split(input);
    let payload = String::from_utf8_lossy(payload);
    let (step, leniency) = (choices.chunk_size(), choices.among(&[Leniency::Strict, Leniency::Truncated]));
    let spots: Vec<_> = (0..3).map(|_| (choices.below(256), choices.below(24))).collect();
    for text in texts(&payload) {
        let seen = json::view(text.into(), leniency);
        assert_eq!(json::mask(text, leniency, &[]), text);
        let masked = json::mask(text, leniency, &find(&seen.text, SECRET));
        assert!(!json::view(masked.into(), leniency).text.contains(SECRET));
        let masked = json::mask(text, leniency, &scattered(&seen.text, &spots));
        assert!(seen.literals.is_none() || json::is_valid(&masked), "{masked}");

        let mask = scattered(text, &spots);
        let mut borders: Vec<_> = text.char_indices().map(|(at, _)| at).step_by(step).collect();
        borders.push(text.len());
        let mut masker = FragmentMasker::default();
        let joined: String = borders.windows(2).map(|at| masker.mask(text, at[0]..at[1], &mask)).collect();
        assert_eq!(joined, FragmentMasker::default().mask(text, 0..text.len(), &mask));
        assert!(!joined.contains(SECRET));
        assert!(!text.starts_with("{\"") || !json::is_valid(text) || json::is_valid(&joined), "{joined}");
    }
}

fn texts(payload: &str) -> impl Iterator<Item = &str> {
    std::iter::once(payload).chain(payload.lines())
}

fn rebuilt(value: Value<'_>) -> Json {
    if value.is_object() {
        value.members().map(|(key, member)| (key.as_str().unwrap(), rebuilt(member))).collect()
    } else if value.is_array() {
        value.items().map(rebuilt).collect()
    } else {
        value.as_str().map_or_else(|| serde_json::from_str(value.source()).unwrap(), Json::from)
    }
}

fn colons_outside_strings(valid: &str) -> usize {
    let unescaped = valid.replace("\\\\", "").replace("\\\"", "");
    unescaped.split('"').step_by(2).map(|outside| outside.matches(':').count()).sum()
}

/// Quoting a view's literals gives the document again, but for the spelling of JSON inside its strings.
fn check_view(text: &str, reference: &Json) {
    let view = json::view(text.into(), Leniency::Strict);
    let Some(literals) = view.literals else { return assert_eq!(view.text, text) };
    let has_layers = literals.iter().any(|span| view.text[span.clone()].trim_start().starts_with(['{', '[']));
    let quoted = |span: std::ops::Range<usize>| json::Edit {
        span: span.start - 1..span.end + 1,
        json: json::quote(&view.text[span]),
    };
    let again = json::splice(&view.text, literals.into_iter().map(quoted).collect());
    let again: Json = serde_json::from_str(&again).unwrap();
    assert!(has_layers || again == *reference);
}

/// The secret, and some ranges that pay no heed to syntax.
fn scattered(text: &str, spots: &[(usize, usize)]) -> Mask {
    let mut mask = find(text, SECRET);
    mask.extend(spots.iter().map(|&(place, length)| {
        let start = text.len() * place / 256;
        text.floor_char_boundary(start)..text.floor_char_boundary(start + length)
    }));
    mask.retain(|range| !range.is_empty());
    merge(&mut mask);
    mask
}
