//! Reads AIRS's reply, which is not trusted, and decides what it means for a scan.

use std::borrow::Cow;
use std::collections::BTreeSet;

use serde::Deserialize;
use serde::de::{IgnoredAny, MapAccess, Visitor};

use super::plan::{Content, Scan};
use super::scan_text::{Mark, Piece};

pub const MOST_DETECTORS: usize = 32;
const LONGEST_TOKEN: usize = 64;
/// From the mildest to the gravest.
const CATEGORIES: [&str; 4] = ["benign", "timeout", "error", "malicious"];

#[derive(Debug, Default, Deserialize)]
pub struct Verdict {
    action: Action,
    category: Option<String>,
    scan_id: Option<String>,
    error: Option<bool>,
    timeout: Option<bool>,
    errors: Option<Vec<IgnoredAny>>,
    masked: Option<bool>,
    prompt_detected: Option<Flags>,
    response_detected: Option<Flags>,
    prompt_masked_data: Option<MaskedData>,
    response_masked_data: Option<MaskedData>,
    tool_detected: Option<ToolDetected>,
}

/// What a verdict lets through.
#[derive(Debug, Default)]
pub struct Pass<'s> {
    pub marks: Vec<Mark>,
    /// Sides of a tool event that need a mask which this verdict does not give.
    pub unmasked: Vec<&'s Piece<'s>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Action {
    Allow,
    #[default]
    Block,
}

/// The detectors that fired.
#[derive(Debug, Default)]
struct Flags(BTreeSet<String>);

#[derive(Debug, Deserialize)]
struct MaskedData {
    data: Option<String>,
    pattern_detections: Option<Vec<IgnoredAny>>,
}

#[derive(Debug, Deserialize)]
struct ToolDetected {
    summary: Option<Entry>,
    input_detected: Option<ToolSide>,
    output_detected: Option<ToolSide>,
}

#[derive(Debug, Deserialize)]
struct ToolSide {
    detection_entries: Option<Vec<Entry>>,
}

#[derive(Debug, Deserialize)]
struct Entry {
    detections: Option<Flags>,
    masked_data: Option<MaskedData>,
}

/// What AIRS says of one text of a scan.
type Report<'v> = (Option<&'v Flags>, Option<&'v MaskedData>);

impl Verdict {
    pub fn parse(body: &[u8]) -> Option<Self> {
        serde_json::from_slice(body).ok().or_else(|| {
            // A block stands however odd the rest is. As a mere failure, it could be failed open.
            let loose: serde_json::Value = serde_json::from_slice(body).ok()?;
            loose.get("action")?.as_str()?.eq_ignore_ascii_case("block").then(Self::default)
        })
    }

    pub fn scan_id(&self) -> Option<&str> {
        self.scan_id.as_deref().filter(|id| is_token(id))
    }

    pub fn category(&self) -> Option<&'static str> {
        CATEGORIES.into_iter().find(|&known| self.category.as_deref() == Some(known))
    }

    pub fn detectors(&self) -> impl Iterator<Item = &String> {
        let summary = self.tool_detected.as_ref().and_then(|tool| tool.summary.as_ref()?.detections.as_ref());
        self.reports().filter_map(|(flags, _)| flags).chain(summary).flat_map(|flags| &flags.0)
    }

    /// Whether some detector failed or ran out of time.
    pub fn degraded(&self) -> bool {
        self.error == Some(true)
            || self.timeout == Some(true)
            || self.errors.as_ref().is_some_and(|errors| !errors.is_empty())
            || matches!(self.category(), Some("error" | "timeout"))
    }

    /// `None` is a block.
    pub fn pass<'s>(&self, scan: &'s Scan<'s>, mask_on_block: bool) -> Option<Pass<'s>> {
        let blocked = self.action == Action::Block;
        if blocked && !(mask_on_block && self.only_dlp() && !self.degraded()) {
            return None;
        }
        // Each need for a mask must be met by the text that it is about.
        let needs_mask = |&(flags, copy): &Report| {
            copy.is_some_and(MaskedData::found_something) || (blocked && flags.is_some_and(Flags::dlp))
        };
        let needs = self.reports().filter(needs_mask).count();
        if needs == 0 {
            return (!blocked && self.masked != Some(true)).then(Pass::default);
        }
        let mut pass = Pass::default();
        let mut met = 0;
        let (input, output) = match &scan.content {
            Content::Prompt(text) => {
                pass.marks = marks(text, self.prompt())?;
                met += 1;
                (None, None)
            }
            Content::Response { text, prompt } => {
                if needs_mask(&self.response()) {
                    pass.marks = marks(text, self.response())?;
                    met += 1;
                }
                // The prompt came along as context only. It is not being released.
                met += usize::from(prompt.is_some() && needs_mask(&self.prompt()));
                (None, None)
            }
            Content::ToolCall { input, output, .. } => (input.as_ref(), output.as_ref()),
            Content::ToolList(tools) => (None, Some(tools)),
        };
        for (side, reports) in [input, output].into_iter().zip(self.tool_sides()) {
            let Some(side) = side else { continue };
            let found: Vec<_> = reports.filter(needs_mask).map(|report| marks(side, report)).collect();
            met += found.len();
            match found.into_iter().collect::<Option<Vec<_>>>() {
                Some(marks) => pass.marks.extend(marks.into_iter().flatten()),
                None => pass.unmasked.push(side),
            }
        }
        (met == needs).then_some(pass)
    }

    fn only_dlp(&self) -> bool {
        self.detectors().next().is_some() && self.detectors().all(|name| name == "dlp")
    }

    fn prompt(&self) -> Report<'_> {
        (self.prompt_detected.as_ref(), self.prompt_masked_data.as_ref())
    }

    fn response(&self) -> Report<'_> {
        (self.response_detected.as_ref(), self.response_masked_data.as_ref())
    }

    fn tool_sides(&self) -> [impl Iterator<Item = Report<'_>>; 2] {
        let tool = self.tool_detected.as_ref();
        [
            tool.and_then(|tool| tool.input_detected.as_ref()),
            tool.and_then(|tool| tool.output_detected.as_ref()),
        ]
        .map(|side| {
            let entries = side.and_then(|side| side.detection_entries.as_ref()).into_iter().flatten();
            entries.map(|entry| (entry.detections.as_ref(), entry.masked_data.as_ref()))
        })
    }

    fn reports(&self) -> impl Iterator<Item = Report<'_>> {
        [self.prompt(), self.response()].into_iter().chain(self.tool_sides().into_iter().flatten())
    }
}

/// `None` unless the report has an exact copy of the text in which something is masked.
fn marks(text: &Piece, (_, masked): Report) -> Option<Vec<Mark>> {
    text.marks(masked?.data.as_deref().filter(|&copy| copy != text.text())?)
}

/// Orders categories, with none at all as the mildest.
pub fn gravity(category: Option<&str>) -> Option<usize> {
    CATEGORIES.iter().position(|&known| Some(known) == category)
}

fn is_token(text: &str) -> bool {
    let safe = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_');
    (1..=LONGEST_TOKEN).contains(&text.len()) && text.bytes().all(safe)
}

impl MaskedData {
    fn found_something(&self) -> bool {
        self.data.as_ref().is_some_and(|data| !data.is_empty())
            || self.pattern_detections.as_ref().is_some_and(|patterns| !patterns.is_empty())
    }
}

impl Flags {
    fn dlp(&self) -> bool {
        self.0.contains("dlp")
    }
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

        while let Some((Name(name), value)) = map.next_entry::<Name, serde_json::Value>()? {
            if value == true && self.0.len() < MOST_DETECTORS {
                self.0.insert(if is_token(&name) { name.into_owned() } else { "unknown".to_owned() });
            }
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests;
