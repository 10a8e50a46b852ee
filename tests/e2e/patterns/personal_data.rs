//! Recall and false alarms on labelled sentences. The benchmark prints what the test checks.

#![expect(deprecated, reason = "outside the crate, `GuardInput` has only its former name")]

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use airs_extproc::config::{Config, Environment};
use airs_extproc::guards::{Guards, Inquiry};
use airs_extproc::refusal::Phase;
use airs_extproc::segment::{Age, Kind, Segment};
use serde_json::Value;

const EVERYTHING_ON: &str = "policies: {default: {patterns:
    {secrets: mask, card: mask, iban: mask, us_ssn: mask, email: mask, invisible_text: block}}}";
const TYPES: [&str; 4] = ["CREDIT_CARD", "EMAIL_ADDRESS", "IBAN_CODE", "US_SSN"];

/// The guards of a policy with every built-in pattern.
pub struct AllPatterns {
    config: Config,
    guards: Guards,
}

#[derive(Debug, Default)]
pub struct Share {
    pub count: usize,
    pub of: usize,
}

#[derive(Debug, Default)]
pub struct Accuracy {
    /// The labelled values that were masked whole, by type.
    pub found: BTreeMap<String, Share>,
    /// The sentences with no value of these types in which something was masked.
    pub false_alarms: Share,
}

impl AllPatterns {
    pub async fn new() -> Self {
        let config = Config::parse(EVERYTHING_ON, &Environment::default()).unwrap();
        Self { guards: Guards::new(&config, None).await.unwrap(), config }
    }

    pub async fn masks(&self, text: &str) -> Vec<Range<usize>> {
        let segments = vec![Segment::prose(Kind::User, Age::Newest, text)];
        let input = Inquiry { phase: Phase::Prompt, segments, prompt: None, caller: Arc::default() };
        self.guards.judge(&self.config.policies["default"], &input).await.ruling.unwrap().mask(0).to_vec()
    }

    /// `None` without the external test data.
    pub async fn accuracy(&self) -> Option<Accuracy> {
        let lines = std::fs::read_to_string(testkit::tools::external_data("personal-data.jsonl")?).unwrap();
        let mut accuracy = Accuracy::default();
        for line in lines.lines() {
            let sentence: Value = serde_json::from_str(line).unwrap();
            let text = sentence["text"].as_str().unwrap();
            let masks = self.masks(text).await;
            let mut values = sentence["values"].as_array().unwrap().clone();
            values.retain(|value| TYPES.iter().any(|&name| value["type"] == name));
            for value in &values {
                let is_masked = masks.iter().any(|mask| value["value"] == text[mask.clone()]);
                accuracy.found.entry(value["type"].as_str().unwrap().to_owned()).or_default().add(is_masked);
            }
            if values.is_empty() {
                accuracy.false_alarms.add(!masks.is_empty());
            }
        }
        Some(accuracy)
    }
}

impl Share {
    fn add(&mut self, counts: bool) {
        self.count += usize::from(counts);
        self.of += 1;
    }
}
