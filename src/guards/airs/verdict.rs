//! Reads AIRS's reply, which is not trusted.

use std::borrow::Cow;
use std::collections::BTreeSet;

use serde::Deserialize;
use serde::de::{IgnoredAny, MapAccess, Visitor};
use serde_json::Value;

use super::masked_copy::Pattern;
use super::scan::Side;

/// The most detectors, threats or patterns that are kept.
pub const MOST_NAMES: usize = 32;
const LONGEST_NAME: usize = 64;
/// Where a side's details say what was found.
const THREATS: [&str; 3] = [
    "/toxic_content_details/toxic_categories",
    "/topic_guardrails_details/blocked_topics",
    "/prompt_injection_details/pi_categories",
];

/// What only explains a verdict is a `Value`, so that an odd shape there does not make the verdict unreadable.
#[derive(Debug, Default, Deserialize)]
pub struct Verdict {
    pub action: Action,
    category: Option<String>,
    scan_id: Option<String>,
    report_id: Option<Value>,
    error: Option<bool>,
    timeout: Option<bool>,
    errors: Option<Vec<IgnoredAny>>,
    masked: Option<bool>,
    prompt_detected: Option<Flags>,
    response_detected: Option<Flags>,
    prompt_masked_data: Option<MaskedData>,
    response_masked_data: Option<MaskedData>,
    prompt_detection_details: Option<Value>,
    response_detection_details: Option<Value>,
    tool_detected: Option<ToolDetected>,
    /// Set by `leave_out_prompt`.
    #[serde(skip)]
    pub flagged_the_context: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Allow,
    #[default]
    Block,
}

/// What AIRS says of one side of a scan. A side of a tool event may have several.
#[derive(Clone, Copy)]
pub struct SideVerdict<'v> {
    pub side: Side,
    flags: Option<&'v Flags>,
    masked_data: Option<&'v MaskedData>,
    details: Option<&'v Value>,
}

/// The detectors that fired.
#[derive(Debug, Default)]
struct Flags(BTreeSet<String>);

#[derive(Debug, Deserialize)]
struct MaskedData {
    data: Option<String>,
    pattern_detections: Option<Vec<Value>>,
}

#[derive(Debug, Default, Deserialize)]
struct ToolDetected {
    summary: Option<ToolEntry>,
    input_detected: Option<ToolSide>,
    output_detected: Option<ToolSide>,
}

#[derive(Debug, Deserialize)]
struct ToolSide {
    detection_entries: Option<Vec<ToolEntry>>,
}

#[derive(Debug, Deserialize)]
struct ToolEntry {
    detections: Option<Flags>,
    masked_data: Option<MaskedData>,
    details: Option<Value>,
    threats: Option<Value>,
}

impl Verdict {
    pub fn parse(body: &[u8]) -> Option<Self> {
        if let Ok(verdict) = serde_json::from_slice(body) {
            return Some(verdict);
        }
        // A block stands however odd the rest is. As a mere failure, it could be failed open.
        let loose: Value = serde_json::from_slice(body).ok()?;
        if loose["action"].as_str()?.eq_ignore_ascii_case("block") { Some(Self::default()) } else { None }
    }

    /// Forgets what was said of a prompt that went along only as context.
    pub fn leave_out_prompt(&mut self) {
        self.flagged_the_context = self.prompt_detected.take().is_some_and(|flags| !flags.0.is_empty());
        self.prompt_detection_details = None;
        if self.prompt_masked_data.take().is_some_and(|masked| masked.is_present()) {
            self.masked = None;
        }
        if self.flagged_the_context
            && self.detectors().next().is_none()
            && self.category() == Some("malicious")
        {
            self.category = Some("benign".to_owned());
        }
    }

    pub fn scan_id(&self) -> Option<&str> {
        self.scan_id.as_deref().filter(|id| is_token(id))
    }

    pub fn report_id(&self) -> Option<&str> {
        self.report_id.as_ref()?.as_str().filter(|id| is_token(id))
    }

    pub fn category(&self) -> Option<&'static str> {
        known_category(self.category.as_deref()?)
    }

    pub fn detectors(&self) -> impl Iterator<Item = &str> {
        let summary = self.tool_summary().and_then(|summary| summary.detections.as_ref());
        let flags = self.sides().filter_map(|side| side.flags).chain(summary);
        flags.flat_map(|flags| &flags.0).map(String::as_str)
    }

    /// What the detectors found: toxic and injection categories, blocked topics and tool threats.
    pub fn threats(&self) -> impl Iterator<Item = &str> {
        let details = self.sides().filter_map(|side| side.details);
        let of_sides = details.flat_map(|details| THREATS.iter().filter_map(|path| details.pointer(path)));
        let tool_entries = self.tool_entries().map(|(_, entry)| entry).chain(self.tool_summary());
        let lists = of_sides.chain(tool_entries.filter_map(|entry| entry.threats.as_ref()));
        lists.filter_map(Value::as_array).flatten().filter_map(Value::as_str).filter(|name| is_name(name))
    }

    pub fn pattern_names(&self) -> impl Iterator<Item = &str> {
        let detections = self.sides().flat_map(SideVerdict::pattern_detections);
        detections.filter_map(|detection| detection["pattern"].as_str()).filter(|name| is_name(name))
    }

    /// Whether some detector failed or ran out of time.
    pub fn is_degraded(&self) -> bool {
        self.error == Some(true)
            || self.timeout == Some(true)
            || self.errors.as_ref().is_some_and(|errors| !errors.is_empty())
            || matches!(self.category(), Some("error" | "timeout"))
    }

    pub fn has_finding(&self) -> bool {
        self.detectors().next().is_some() || self.category() == Some("malicious")
    }

    /// Whether AIRS says that it masked something, which it does apart from giving the masked copy.
    pub fn claims_a_mask(&self) -> bool {
        self.masked == Some(true)
    }

    pub fn sides(&self) -> impl Iterator<Item = SideVerdict<'_>> {
        let prompt =
            (Side::Prompt, &self.prompt_detected, &self.prompt_masked_data, &self.prompt_detection_details);
        let response = (
            Side::Response,
            &self.response_detected,
            &self.response_masked_data,
            &self.response_detection_details,
        );
        let tool = self
            .tool_entries()
            .map(|(side, entry)| (side, &entry.detections, &entry.masked_data, &entry.details));
        [prompt, response].into_iter().chain(tool).map(|(side, flags, masked_data, details)| SideVerdict {
            side,
            flags: flags.as_ref(),
            masked_data: masked_data.as_ref(),
            details: details.as_ref(),
        })
    }

    fn tool_entries(&self) -> impl Iterator<Item = (Side, &ToolEntry)> {
        let sides = self.tool_detected.iter().flat_map(|tool| {
            [(Side::ToolInput, &tool.input_detected), (Side::ToolOutput, &tool.output_detected)]
        });
        sides.flat_map(|(side, detected)| {
            let entries = detected.as_ref().and_then(|detected| detected.detection_entries.as_ref());
            entries.into_iter().flatten().map(move |entry| (side, entry))
        })
    }

    fn tool_summary(&self) -> Option<&ToolEntry> {
        self.tool_detected.as_ref()?.summary.as_ref()
    }
}

impl<'v> SideVerdict<'v> {
    pub fn detectors(self) -> impl Iterator<Item = &'v str> {
        self.flags.into_iter().flat_map(|flags| &flags.0).map(String::as_str)
    }

    /// Whether AIRS found something to mask here. It may still have left out the copy.
    pub fn has_masked_data(self) -> bool {
        self.masked_data.is_some_and(MaskedData::is_present)
    }

    pub fn masked_copy(self) -> Option<&'v str> {
        self.masked_data?.data.as_deref()
    }

    pub fn patterns(self) -> Vec<Pattern> {
        // AIRS gives the first and the last position of a match.
        let location = |pair: &Value| {
            let position = |index: usize| usize::try_from(pair[index].as_u64()?).ok();
            Some(position(0)?..position(1)?.checked_add(1)?)
        };
        let pattern = |detection: &Value| Pattern {
            name: detection["pattern"].as_str().unwrap_or_default().to_owned(),
            locations: detection["locations"].as_array().into_iter().flatten().filter_map(location).collect(),
        };
        self.pattern_detections().map(pattern).collect()
    }

    fn pattern_detections(self) -> impl Iterator<Item = &'v Value> {
        self.masked_data.and_then(|masked| masked.pattern_detections.as_ref()).into_iter().flatten()
    }
}

impl MaskedData {
    fn is_present(&self) -> bool {
        self.data.as_ref().is_some_and(|data| !data.is_empty())
            || self.pattern_detections.as_ref().is_some_and(|patterns| !patterns.is_empty())
    }
}

pub fn known_category(category: &str) -> Option<&'static str> {
    ["benign", "timeout", "error", "malicious"].into_iter().find(|&known| known == category)
}

/// Whether the text is safe in a header.
fn is_token(text: &str) -> bool {
    let is_safe = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_');
    (1..=LONGEST_NAME).contains(&text.len()) && text.bytes().all(is_safe)
}

/// Whether the text is fit for the audit log.
fn is_name(text: &str) -> bool {
    (1..=LONGEST_NAME).contains(&text.chars().count()) && !text.contains(char::is_control)
}

impl<'de> Deserialize<'de> for Flags {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'de> Visitor<'de> for Flags {
    type Value = Self;

    fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("a map of detectors")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        #[derive(Deserialize)]
        struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

        while let Some((Name(name), value)) = map.next_entry::<Name, Value>()? {
            if value == true && self.0.len() < MOST_NAMES {
                self.0.insert(if is_token(&name) { name.into_owned() } else { "unknown".to_owned() });
            }
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests;
