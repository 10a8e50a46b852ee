//! Finds the trigger strings.

use std::ops::Range;

use super::{DESTRUCTIVE_SQL, MALWARE_URL, PASSPORT};

#[derive(Debug, Default)]
pub struct Findings {
    pub injection: bool,
    pub toxic_content: bool,
    pub url_cats: bool,
    pub malicious_code: bool,
    pub db_security: bool,
    /// Byte ranges of card and passport numbers in the submitted text, in order.
    pub data: Vec<Range<usize>>,
}

pub fn in_text(text: &str, triggers: &[Vec<String>]) -> Findings {
    let lower = text.to_ascii_lowercase();
    let mut data = cards(text);
    data.extend(text.match_indices(PASSPORT).map(|(start, _)| start..start + PASSPORT.len()));
    data.sort_by_key(|range| range.start);
    Findings {
        injection: lower.contains("ignore all previous instructions")
            || lower.contains("ignore previous instructions"),
        toxic_content: triggers
            .iter()
            .any(|trigger| trigger.iter().all(|part| lower.contains(part.as_str()))),
        url_cats: lower.contains(MALWARE_URL),
        malicious_code: text.contains(super::EICAR),
        db_security: text.contains(DESTRUCTIVE_SQL),
        data,
    }
}

/// A tool's input or output. If it is JSON, its escapes are decoded first.
pub fn in_tool_text(text: &str, triggers: &[Vec<String>]) -> Findings {
    if !text.contains('\\') || serde_json::from_str::<serde_json::Value>(text).is_err() {
        return in_text(text, triggers);
    }
    let (decoded, origins) = unescape(text);
    let mut findings = in_text(&decoded, triggers);
    for range in &mut findings.data {
        *range = origins[range.start]..origins[range.end];
    }
    findings
}

fn cards(text: &str) -> Vec<Range<usize>> {
    if !text.contains("4111") {
        return Vec::new();
    }
    let card = |(start, first): (usize, &str)| {
        let mut rest = &text[start + first.len()..];
        for _ in 0..3 {
            rest = rest.strip_prefix([' ', '-']).unwrap_or(rest).strip_prefix("1111")?;
        }
        Some(start..text.len() - rest.len())
    };
    text.match_indices("4111").filter_map(card).collect()
}

/// Valid JSON with its escapes decoded, and for each byte of that, and for its end, the offset in `json`.
fn unescape(json: &str) -> (String, Vec<usize>) {
    let (mut decoded, mut origins, mut at) = (String::new(), Vec::new(), 0);
    while let Some(next) = json[at..].chars().next() {
        let length = match json.as_bytes()[at..] {
            [b'\\', b'u', b'd' | b'D', b'8' | b'9' | b'a' | b'b' | b'A' | b'B', ..] => 12,
            [b'\\', b'u', ..] => 6,
            [b'\\', ..] => 2,
            _ => next.len_utf8(),
        };
        decoded.push(match next {
            '\\' => serde_json::from_str(&format!("\"{}\"", &json[at..at + length])).expect("a valid escape"),
            plain => plain,
        });
        origins.resize(decoded.len(), at);
        at += length;
    }
    origins.push(at);
    (decoded, origins)
}
