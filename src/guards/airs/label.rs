//! Names the kind of a masked value after the data pattern that AIRS matched.

use crate::outcome::Label;

const LONGEST: usize = 20;
/// Each label, with the words by which AIRS's names for it are known.
const COMMON: [(&str, &[&str]); 5] = [
    ("CARD", &["CREDIT_CARD", "DEBIT_CARD", "CCN"]),
    ("SSN", &["SOCIAL_SECURITY", "SSN"]),
    ("IBAN", &["IBAN", "INTERNATIONAL_BANK_ACCOUNT"]),
    ("EMAIL", &["EMAIL", "E_MAIL"]),
    ("PHONE", &["PHONE", "TELEPHONE"]),
];

/// One of the common labels, or else as many of the pattern's first words as are short enough.
pub fn of_pattern(pattern: &str) -> Option<Label> {
    let pattern = pattern.to_ascii_uppercase();
    let words: Vec<_> =
        pattern.split(|letter: char| !letter.is_ascii_uppercase()).filter(|word| !word.is_empty()).collect();
    let all_words = format!("_{}_", words.join("_"));
    for (label, names) in COMMON {
        if names.iter().any(|name| all_words.contains(&format!("_{name}_"))) {
            return Some(label.into());
        }
    }
    // The text is ASCII and has an underscore at each end.
    let end = all_words[..all_words.len().min(LONGEST + 2)].rfind('_')?;
    if end > 1 { Some(all_words[1..end].into()) } else { None }
}

pub fn is_common(label: &str) -> bool {
    COMMON.iter().any(|&(common, _)| common == label)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_is_short_and_has_only_capitals_and_underscores() {
        for (pattern, label) in [
            ("Credit Card Number", Some("CARD")),
            ("National Id - US Social Security Number - SSN", Some("SSN")),
            ("Bank - IBAN", Some("IBAN")),
            ("E-mail address", Some("EMAIL")),
            ("Phone number (US)", Some("PHONE")),
            ("Tax Id - US - TIN", Some("TAX_ID_US_TIN")),
            ("Secret Key - AWS Secret Access Key", Some("SECRET_KEY_AWS")),
            ("\"<x>\" é 12", Some("X")),
            ("Donaudampfschifffahrtsnummer", None),
            ("番号", None),
        ] {
            assert_eq!(of_pattern(pattern).as_deref(), label, "{pattern}");
        }
    }
}
