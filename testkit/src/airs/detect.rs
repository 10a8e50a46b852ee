//! Finds the trigger strings.

use std::ops::Range;

use super::MALWARE_URL;

#[derive(Debug, Default)]
pub struct Findings {
    pub injection: bool,
    pub toxic_content: bool,
    pub url_cats: bool,
    pub malicious_code: bool,
    /// Byte ranges of card numbers in the submitted text.
    pub cards: Vec<Range<usize>>,
}

pub fn in_text(text: &str, bad_words: &[String]) -> Findings {
    let lower = text.to_ascii_lowercase();
    Findings {
        injection: lower.contains("ignore all previous instructions")
            || lower.contains("ignore previous instructions"),
        toxic_content: bad_words.iter().any(|word| lower.contains(word.as_str())),
        url_cats: lower.contains(MALWARE_URL),
        malicious_code: text.contains(super::EICAR),
        cards: cards(text),
    }
}

/// A tool's input or output. If it is JSON, its escapes are decoded first.
pub fn in_tool_text(text: &str, bad_words: &[String]) -> Findings {
    if !text.contains('\\') || serde_json::from_str::<serde_json::Value>(text).is_err() {
        return in_text(text, bad_words);
    }
    let (decoded, origins) = unescape(text);
    let mut findings = in_text(&decoded, bad_words);
    for card in &mut findings.cards {
        *card = origins[card.start]..origins[card.end];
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
