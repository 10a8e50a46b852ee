//! The format readers. A payload is a path, a request and then replies, one on a line.

use std::ops::Range;

use super::{Choices, FORBIDDEN, find};
use crate::formats::replacement::replace_blocked;
use crate::formats::{Endpoint, Extraction, ReplyPart, Seal};
use crate::json::{self, Document, Edit, Value, same_key};
use crate::refusal::Refusal;

/// Their values are credentials for other servers, which are kept from the scanner on purpose.
pub(super) const CREDENTIALS: [&str; 3] = ["authorization", "authorization_token", "headers"];

/// Words in place of any key or string are found, and a mask takes them out and leaves valid JSON.
pub fn formats(input: &[u8]) {
    let (mut choices, payload) = Choices::split(input);
    let payload = String::from_utf8_lossy(payload);
    let mut lines = payload.lines();
    let mut endpoint = Endpoint::of(lines.next().unwrap_or_default());
    let part = choices.among(&[ReplyPart::Event, ReplyPart::Whole, ReplyPart::Error]);
    let pick = choices.below(256);
    if let Some(request) = lines.next() {
        let by_path = endpoint;
        check_replacement(request, pick, by_path);
        check(
            request,
            pick,
            |source| Document::parse(source),
            |body| {
                endpoint = by_path;
                endpoint.read_request(body)
            },
        );
    }
    lines.for_each(|reply| {
        check(reply, pick, |source| Document::parse_reply(source), |body| endpoint.read_reply(body, part).0)
    });
}

type Parse = fn(&str) -> Result<Document<'_>, Refusal>;

fn check(source: &str, pick: usize, parse: Parse, mut read: impl FnMut(Value<'_>) -> Extraction) {
    let Ok(document) = parse(source) else { return };
    let mut strings = Vec::new();
    collect_strings(document.root(), &mut strings);
    if let Some(span) = strings.get(pick % strings.len().max(1)).cloned() {
        let planted = json::splice(source, vec![Edit { span, json: json::quote(FORBIDDEN) }]);
        if let Ok(document) = parse(&planted) {
            check_planted(&planted, &read(document.root()), !source.contains(FORBIDDEN));
        }
    }
    let extraction = read(document.root());
    let edits = extraction
        .fields
        .iter()
        .filter_map(|field| field.origin.mask(source, std::slice::from_ref(&(0..field.segment.text.len()))));
    let masked = json::splice(source, edits.collect());
    assert!(json::is_valid(&masked), "{masked}");
}

/// Whichever fields are blocked, taking them out leaves a request that can be read again.
fn check_replacement(source: &str, pick: usize, mut endpoint: Endpoint) {
    let Ok(document) = Document::parse(source) else { return };
    let fields = endpoint.read_request(document.root()).fields;
    let picked = fields.iter().enumerate().filter(|(index, _)| pick >> (index % 8) & 1 == 1);
    let blocked: Vec<_> = picked.map(|(_, field)| (&field.origin, field.segment.kind)).collect();
    if let Some(edits) = replace_blocked(endpoint.format, document.root(), &blocked) {
        let replaced = json::splice(source, edits);
        assert!(Document::parse(&replaced).is_ok(), "{replaced}");
    }
}

fn check_planted(source: &str, extraction: &Extraction, is_only_one: bool) {
    if extraction.unreadable.is_some() {
        return;
    }
    let found: Vec<_> =
        extraction.fields.iter().filter(|field| field.segment.text.contains(FORBIDDEN)).collect();
    assert!(!found.is_empty(), "not scanned: {source}");
    if is_only_one && found.iter().all(|field| field.origin.seal != Seal::Fixed) {
        let edits =
            found.iter().map(|field| field.origin.mask(source, &find(&field.segment.text, FORBIDDEN)));
        let masked = json::splice(source, edits.collect::<Option<_>>().unwrap());
        assert!(json::is_valid(&masked) && !masked.contains(FORBIDDEN), "{masked}");
    }
}

fn collect_strings(value: Value<'_>, strings: &mut Vec<Range<usize>>) {
    if value.is_string() {
        strings.push(value.span());
    } else if value.is_array() {
        value.items().for_each(|item| collect_strings(item, strings));
    }
    for (key, member) in value.members() {
        strings.push(key.span());
        if !CREDENTIALS.iter().any(|name| same_key(&key.as_str().unwrap(), name)) {
            collect_strings(member, strings);
        }
    }
}
