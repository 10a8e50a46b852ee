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
