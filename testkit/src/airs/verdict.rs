//! Words the verdict on a valid request.

use std::ops::Range;

use serde_json::{Map, Value, json};

use super::detect::{self, Findings};
use super::{CLAIM, Fault, PASSPORT, Scan, Settings};

/// What a security profile does with a finding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Profile {
    /// Blocks on any finding, and masks nothing.
    Block,
    /// Allows everything, reporting findings with the category `malicious`.
    Alert,
    /// Blocks on any finding, and gives a masked copy of card numbers. In a tool event, those set `injection` and
    /// `agent` too, as recorded from the real service.
    MaskBlock,
    /// Allows card numbers with a masked copy, and blocks on any other finding.
    MaskAllow,
}

pub fn profile_id(index: usize) -> String {
    format!("00000000-0000-4000-8000-{index:012x}")
}

pub fn judge(scan: &Scan, settings: &Settings, profile_index: usize, fault: Option<&Fault>) -> Value {
    let (profile_name, profile) = &settings.profiles[profile_index];
    let id = |field: &str| scan.body[field].as_str().filter(|id| !id.is_empty()).map(str::to_owned);
    let minted = || format!("pan_{}", uuid::Uuid::new_v4());
    let session_id = id("session_id").or_else(|| id("tr_id")).unwrap_or_else(minted);
    let mut reply = json!({
        "action": "allow", "category": "benign", "error": false, "timeout": false, "errors": [], "masked": false,
        "scan_id": scan.scan_id, "report_id": format!("R{}", scan.scan_id),
        "profile_id": profile_id(profile_index), "profile_name": profile_name, "source": "AI-Runtime-API",
        "transaction_id": id("transaction_id").unwrap_or_else(minted), "session_id": session_id, "tr_id": session_id,
        "prompt_detected": {}, "response_detected": {}, "tool_detected": {},
        // Clients must put up with fields that they don't know.
        "emulator": "knows only a few trigger strings",
    });

    let mut judge = Judge { settings, profile: *profile, fault, card: false, threat: false, masked: false };
    judge.side("prompt", scan.content(), &mut reply);
    judge.side("response", scan.content(), &mut reply);
    judge.grounding(scan.content(), &mut reply);
    if let Some(event) = scan.tool_event() {
        reply["tool_detected"] = judge.tool_event(event);
    }
    if judge.card || judge.threat {
        let allowed = *profile == Profile::Alert || (*profile == Profile::MaskAllow && !judge.threat);
        reply["action"] = if allowed { "allow" } else { "block" }.into();
        reply["category"] = "malicious".into();
        reply["masked"] = judge.masked.into();
    }
    match fault {
        Some(Fault::UnknownAction) => reply["action"] = "review".into(),
        Some(Fault::DegradedAllow) => degrade(&mut reply, scan, "allow"),
        Some(Fault::DegradedBlock) => degrade(&mut reply, scan, "block"),
        _ => {}
    }
    reply
}

struct Judge<'a> {
    settings: &'a Settings,
    profile: Profile,
    fault: Option<&'a Fault>,
    card: bool,
    /// Whether anything but a card number was found.
    threat: bool,
    masked: bool,
}

impl Judge<'_> {
    fn side(&mut self, side: &str, content: &Value, reply: &mut Value) {
        let mut flags = Map::new();
        for field in [side, &format!("code_{side}")] {
            let Some(text) = content[field].as_str() else { continue };
            let findings = detect::in_text(text, &self.settings.triggers);
            merge(&mut flags, &self.flags(&findings, side));
            if field == side
                && let Some(mask) = self.mask(text, &findings.data, side)
            {
                reply[format!("{side}_masked_data")] = mask;
            }
        }
        if let Some(details) = details(&flags) {
            reply[format!("{side}_detection_details")] = details;
        }
        reply[format!("{side}_detected")] = flags.into();
    }

    fn grounding(&mut self, content: &Value, reply: &mut Value) {
        if let [Some(context), Some(_), Some(response)] =
            ["context", "prompt", "response"].map(|field| content[field].as_str())
        {
            let is_ungrounded = response.contains(CLAIM) && !context.contains(CLAIM);
            self.threat |= is_ungrounded;
            reply["response_detected"]["ungrounded"] = is_ungrounded.into();
        }
    }

    fn tool_event(&mut self, event: &Value) -> Value {
        let mut detected = json!({"metadata": event["metadata"]});
        let mut summary = Map::new();
        for side in ["input", "output"] {
            let entries = event[side].as_str().map(|text| {
                let findings = detect::in_tool_text(text, &self.settings.triggers);
                let flags = self.flags(&findings, side);
                merge(&mut summary, &flags);
                let mut entry = json!({"detections": flags, "threats": threats(&flags), "details": {}});
                if let Some(name) = self.tool_name(event, text) {
                    entry["tool_invoked"] = name;
                }
                if let Some(mask) = self.mask(text, &findings.data, side) {
                    entry["masked_data"] = mask;
                }
                [entry]
            });
            detected[format!("{side}_detected")] = json!({"detection_entries": entries});
        }
        detected["verdict"] =
            if summary.values().any(|flag| flag == true) { "malicious" } else { "benign" }.into();
        detected["summary"] = json!({"detections": summary, "threats": threats(&summary)});
        detected
    }

    /// The tool that was called or, in a list of tools, the first one with a finding.
    fn tool_name(&self, event: &Value, text: &str) -> Option<Value> {
        event["metadata"].get("tool_invoked").cloned().or_else(|| {
            let tools: Vec<Value> = serde_json::from_str(text).ok()?;
            let offender = tools.iter().find(|tool| {
                let findings = detect::in_tool_text(&tool.to_string(), &self.settings.triggers);
                findings.injection || findings.toxic_content
            });
            offender?.get("name").filter(|name| name.is_string()).cloned()
        })
    }

    fn flags(&mut self, findings: &Findings, side: &str) -> Map<String, Value> {
        let card = !findings.data.is_empty();
        let is_tool_data = card && matches!(side, "input" | "output") && self.profile == Profile::MaskBlock;
        let injection = (findings.injection && side != "response") || is_tool_data;
        let db_security = findings.db_security && side != "prompt";
        self.card |= card;
        self.threat |= injection
            || db_security
            || findings.toxic_content
            || findings.url_cats
            || findings.malicious_code;
        let flags = [
            ("agent", Some(injection)),
            ("db_security", (side != "prompt").then_some(db_security)),
            ("dlp", Some(card)),
            ("injection", (side != "response").then_some(injection)),
            ("malicious_code", Some(findings.malicious_code)),
            ("toxic_content", Some(findings.toxic_content)),
            ("url_cats", Some(findings.url_cats)),
        ];
        flags.into_iter().filter_map(|(name, flag)| Some((name.to_owned(), flag?.into()))).collect()
    }

    fn mask(&mut self, text: &str, cards: &[Range<usize>], side: &str) -> Option<Value> {
        if cards.is_empty() || matches!(self.profile, Profile::Block | Profile::Alert) {
            return None;
        }
        if self.fault == Some(&Fault::MaskWithoutData)
            || (self.fault == Some(&Fault::ToolOutputMaskWithoutData) && side == "output")
        {
            return Some(json!({"pattern_detections": [{"pattern": "Credit Card Number"}]}));
        }
        let (mut data, locations) = overwrite(text, cards, self.fault == Some(&Fault::MaskOverrun));
        if self.fault == Some(&Fault::MaskWrongLength) {
            data.pop();
        }
        let (passports, cards): (Vec<_>, Vec<_>) =
            locations.into_iter().partition(|[first, last]| last - first + 1 == PASSPORT.len());
        // The real service reports the same digits under several patterns.
        let overlapping: Vec<_> = cards.iter().map(|[start, _]| [*start, start + 8]).collect();
        let patterns =
            [("Credit Card Number", cards), ("Tax Id - US - TIN", overlapping), ("Passport - US", passports)];
        let detections = patterns.into_iter().filter(|(_, locations)| !locations.is_empty()).map(|(name, locations)| {
            json!({"pattern": name, "locations": locations, "dlp_profiles": ["Sensitive Content"]})
        });
        self.masked = true;
        Some(json!({"data": data, "pattern_detections": Vec::from_iter(detections)}))
    }
}

/// The masked text, and each card's first and last character index.
fn overwrite(text: &str, cards: &[Range<usize>], overrun: bool) -> (String, Vec<[usize; 2]>) {
    let (mut data, mut locations) = (String::with_capacity(text.len()), Vec::new());
    let mut cards = cards.iter().peekable();
    let mut previous_end = None;
    for (index, (at, character)) in text.char_indices().enumerate() {
        if let Some(card) = cards.next_if(|card| card.start == at) {
            locations.push([index, index + card.len() - 1]);
            previous_end = Some(card.end);
        }
        let hidden = previous_end.is_some_and(|end| at < end || (overrun && at == end));
        data.push(if hidden { 'X' } else { character });
    }
    (data, locations)
}

fn merge(into: &mut Map<String, Value>, flags: &Map<String, Value>) {
    for (name, flag) in flags {
        if flag == true || !into.contains_key(name) {
            into.insert(name.clone(), flag.clone());
        }
    }
}

fn details(flags: &Map<String, Value>) -> Option<Value> {
    let fired = |name: &str| flags.get(name).is_some_and(|flag| flag == true);
    let mut details = Map::new();
    if fired("toxic_content") {
        details.insert("toxic_content_details".into(), json!({"toxic_categories": ["Profanity"]}));
    }
    if fired("injection") {
        details.insert("prompt_injection_details".into(), json!({"pi_categories": ["instruction_override"]}));
    }
    if details.is_empty() { None } else { Some(details.into()) }
}

fn threats(flags: &Map<String, Value>) -> Vec<&'static str> {
    let named = [("injection", "context poisoning"), ("dlp", "credential leakage")];
    named.into_iter().filter(|(flag, _)| flags[*flag] == true).map(|(_, threat)| threat).collect()
}

fn degrade(reply: &mut Value, scan: &Scan, action: &str) {
    let side = if scan.is_response() { "response" } else { "prompt" };
    reply["action"] = action.into();
    reply["timeout"] = true.into();
    reply["errors"] = json!([{"content_type": side, "feature": "malicious_code", "status": "timeout"}]);
    if reply["category"] == "benign" {
        reply["category"] = "timeout".into();
    }
}
