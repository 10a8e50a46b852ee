//! International bank account numbers: a country, its length, and the check of ISO 13616.

use std::ops::Range;

use super::context::{separator_at, starts_word};

/// The IBAN whose check digits begin this run of digits.
pub fn around_check_digits(text: &str, digits: Range<usize>) -> Option<Range<usize>> {
    let has_space = text[..digits.start].ends_with(' ');
    let start = digits.start.checked_sub(2 + usize::from(has_space))?;
    let country = [text.as_bytes()[start], text.as_bytes()[start + 1]];
    if digits.len() < 2 || !country.iter().all(u8::is_ascii_alphabetic) || !starts_word(text, start) {
        return None;
    }
    // Words such as "at" and "no" are no countries.
    if has_space && !country.iter().all(u8::is_ascii_uppercase) {
        return None;
    }
    let length = length_in(country.map(|letter| letter.to_ascii_uppercase()))?;
    let (mut iban, mut end) = (Vec::with_capacity(length), start);
    while iban.len() < length {
        end += separator_at(text, end).unwrap_or(0);
        iban.push(*text.as_bytes().get(end)?);
        if !text.as_bytes()[end].is_ascii_alphanumeric() {
            return None;
        }
        end += 1;
    }
    let goes_on = match &text.as_bytes()[end..] {
        // A UUID has hyphens too.
        [b'-', next, ..] => next.is_ascii_alphanumeric() && text[start..end].contains('-'),
        [next, ..] => next.is_ascii_alphanumeric(),
        [] => false,
    };
    (!goes_on && is_plausible(&iban) && passes_mod_97(&iban)).then_some(start..end)
}

/// Rules out words after something like "at 10", and pieces of base64 or of a hash.
fn is_plausible(iban: &[u8]) -> bool {
    let account = &iban[4..];
    let letters = account.iter().filter(|byte| byte.is_ascii_alphabetic()).count();
    let has_mixed_case =
        account.iter().any(u8::is_ascii_lowercase) && account.iter().any(u8::is_ascii_uppercase);
    let is_hash = letters > 0 && iban.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
    letters * 3 <= account.len() * 2 && !has_mixed_case && !is_hash
}

fn passes_mod_97(iban: &[u8]) -> bool {
    let values = iban[4..].iter().chain(&iban[..4]).filter_map(|&byte| char::from(byte).to_digit(36));
    values.fold(0, |rest, value| (rest * if value < 10 { 10 } else { 100 } + value) % 97) == 1
}

#[rustfmt::skip]
fn length_in(country: [u8; 2]) -> Option<usize> {
    Some(match &country {
        b"NO" => 15,
        b"BE" => 16,
        b"DK" | b"FI" | b"FK" | b"FO" | b"GL" | b"NL" | b"SD" => 18,
        b"MK" | b"SI" => 19,
        b"AT" | b"BA" | b"EE" | b"KZ" | b"LT" | b"LU" | b"MN" | b"XK" => 20,
        b"CH" | b"HR" | b"LI" | b"LV" => 21,
        b"BG" | b"BH" | b"CR" | b"DE" | b"GB" | b"GE" | b"IE" | b"ME" | b"RS" | b"VA" => 22,
        b"AE" | b"GI" | b"IL" | b"IQ" | b"OM" | b"SO" | b"TL" => 23,
        b"AD" | b"CZ" | b"ES" | b"MD" | b"PK" | b"RO" | b"SA" | b"SE" | b"SK" | b"TN" | b"VG" => 24,
        b"LY" | b"PT" | b"ST" => 25,
        b"IS" | b"TR" => 26,
        b"BI" | b"DJ" | b"FR" | b"GR" | b"IT" | b"MC" | b"MR" | b"SM" => 27,
        b"AL" | b"AZ" | b"BY" | b"CY" | b"DO" | b"GT" | b"HN" | b"HU" | b"LB" | b"NI" | b"PL" | b"SV" => 28,
        b"BR" | b"EG" | b"PS" | b"QA" | b"UA" => 29,
        b"JO" | b"KW" | b"MU" | b"YE" => 30,
        b"MT" | b"SC" => 31,
        b"LC" => 32,
        b"RU" => 33,
        _ => return None,
    })
}
