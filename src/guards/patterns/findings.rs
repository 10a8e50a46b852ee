//! What a policy's patterns find in one segment.

use std::ops::Range;

use super::{custom, find};
use crate::config::{Action, InvisibleTextAction, Policy};
use crate::outcome::Label;
use crate::refusal::Refusal;
use crate::segment::{Age, Kind, Segment};

#[derive(Default)]
pub struct Findings<'a> {
    by_pattern: Vec<Matches<'a>>,
    /// In a window of a stream: from where the text must wait, if that is before the window's tail.
    pub unfinished_from: Option<usize>,
}

/// Where one pattern matches.
struct Matches<'a> {
    detector: &'a str,
    action: Action,
    spans: Vec<Range<usize>>,
}

impl<'a> Findings<'a> {
    pub fn in_segment(segment: &Segment, policy: &'a Policy) -> Result<Self, Refusal> {
        let (text, patterns) = (segment.text.as_str(), policy.patterns);
        let is_window = segment.age == Age::Window;
        let mut findings = Self::default();
        let mut unfinished = None;
        if patterns.secrets != Action::Off {
            let keys = find::private_keys(text, segment.literals.as_deref().unwrap_or_default());
            let mut secrets = find::secrets(text, is_window);
            secrets.retain(|span| !signs_url_to_fetch(segment, span.start));
            if is_window {
                let token = find::unfinished_secret(text, &secrets);
                unfinished = Some(keys.unfinished_from.map_or(token, |key| key.min(token)));
            }
            secrets.extend(keys.found);
            findings.add("secrets", patterns.secrets, secrets);
        }
        if [patterns.card, patterns.iban, patterns.us_ssn] != [Action::Off; 3] {
            let numbers = find::numbers(text);
            findings.add("card", patterns.card, numbers.cards);
            findings.add("iban", patterns.iban, numbers.ibans);
            findings.add("us_ssn", patterns.us_ssn, numbers.ssns);
        }
        if patterns.email != Action::Off {
            findings.add("email", patterns.email, find::emails(text));
        }
        if patterns.invisible_text == InvisibleTextAction::Block && find::has_invisible_text(text) {
            findings.add("invisible_text", Action::Block, std::iter::once(0..text.len()).collect());
        }
        for pattern in policy.custom_patterns.iter().filter(|pattern| pattern.action != Action::Off) {
            findings.add(pattern.name.as_str(), pattern.action, custom::matches(pattern, text)?);
        }
        if let Some(start) = unfinished
            && text[start..].chars().nth(policy.windows.tail).is_some()
        {
            findings.unfinished_from = Some(findings.clear_of_matches(text, start));
        }
        Ok(findings)
    }

    /// The names of the patterns that matched and have this action.
    pub fn detectors(&self, action: Action) -> impl Iterator<Item = String> {
        let with_action = self.by_pattern.iter().filter(move |matches| matches.action == action);
        with_action.map(|matches| matches.detector.to_owned())
    }

    pub fn count(&self) -> usize {
        self.by_pattern.iter().map(|matches| matches.spans.len()).sum()
    }

    pub fn labelled_spans(&self) -> impl Iterator<Item = (Range<usize>, Option<Label>)> {
        self.by_pattern.iter().flat_map(|matches| {
            let label = label_of(matches.detector);
            matches.spans.iter().map(move |span| (span.clone(), Some(label.clone())))
        })
    }

    fn add(&mut self, detector: &'a str, action: Action, spans: Vec<Range<usize>>) {
        if action != Action::Off && !spans.is_empty() {
            self.by_pattern.push(Matches { detector, action, spans });
        }
    }

    /// Moves the start of the next window back until it parts no match from the words that tell what it is.
    fn clear_of_matches(&self, text: &str, mut start: usize) -> usize {
        let mut spans: Vec<_> = self.by_pattern.iter().flat_map(|matches| &matches.spans).collect();
        spans.sort_by_key(|span| span.end);
        while let Some(span) = spans.pop_if(|span| span.end > start) {
            start = start.min(text.floor_char_boundary(span.start.saturating_sub(find::REACH)));
        }
        start
    }
}

/// The URL of an attached image or file is often signed, and the provider can't fetch it with its signature masked.
fn signs_url_to_fetch(segment: &Segment, at: usize) -> bool {
    const S3_PARAMETERS: [&str; 3] = ["X-Amz-Credential=", "X-Amz-Security-Token=", "AWSAccessKeyId="];
    let before = &segment.text[..at];
    let is_supabase_token = || before.ends_with("?token=") && before.contains("/object/sign/");
    let is_signature = S3_PARAMETERS.iter().any(|name| before.ends_with(name)) || is_supabase_token();
    is_signature && segment.kind == Kind::User && !segment.prose && before.starts_with("https://")
}

fn label_of(detector: &str) -> Label {
    match detector {
        "secrets" => "SECRET".into(),
        "us_ssn" => "SSN".into(),
        name => name.to_ascii_uppercase().replace('-', "_").into(),
    }
}
