//! The names under which findings are described, counted and audited.

/// AIRS's detectors. One that it adds later is counted as `other`.
pub const DETECTORS: [&str; 10] = [
    "agent",
    "db_security",
    "dlp",
    "injection",
    "malicious_code",
    "source_code",
    "topic_violation",
    "toxic_content",
    "ungrounded",
    "url_cats",
];

/// The built-in patterns, and `tools` for a denied tool.
pub const LOCAL_DETECTORS: [&str; 7] =
    ["card", "email", "iban", "invisible_text", "secrets", "tools", "us_ssn"];

pub fn built_in_detectors<'a>() -> impl Iterator<Item = &'a str> {
    DETECTORS.into_iter().chain(LOCAL_DETECTORS)
}
