//! Payment card numbers.
//!
//! One number in ten passes Luhn's check, so that alone would take many ids for cards. A number in a range and
//! length that is widely issued counts unless its surroundings speak against it. A rarer one needs a cue.

use std::ops::Range;

use super::context::{before, has_cue, is_in_decimal, is_named_as_id, is_part_of_more};

#[rustfmt::skip]
const CUES: [&str; 26] = [
    "amex", "card", "cardholder", "cardnumber", "cards", "carta", "carte", "cc", "ccn", "credit", "creditcard",
    "cvc", "cvv", "debit", "jcb", "karte", "kreditkarte", "maestro", "mastercard", "tarjeta", "visa",
    "cartão", "карт", "卡", "カード", "카드",
];

/// The ways in which cards are printed, longest first.
const LAYOUTS: [&[usize]; 8] = [
    &[4, 4, 4, 4, 3],
    &[4, 4, 4, 4],
    &[4, 6, 5],
    &[4, 4, 4, 3],
    &[4, 6, 4],
    &[4, 4, 4, 2],
    &[4, 4, 4, 1],
    &[4, 4, 4],
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Issued {
    Widely,
    Rarely,
}

/// The card that begins with the first of these groups of digits. `previous` is the last card before them.
pub fn at_start_of(
    text: &str,
    groups: &[Range<usize>],
    previous: Option<&Range<usize>>,
) -> Option<Range<usize>> {
    let is_card = |&(count, issued): &(usize, Issued)| {
        let span = groups[0].start..groups[count - 1].end;
        if is_in_decimal(text, &span) {
            return false;
        }
        // Ids are not written in four groups of four, so that layout makes up for a rare range or a name.
        let has_card_layout = count >= 4 && groups[3].len() == 4;
        let is_id = || is_part_of_more(text, &span) || !has_card_layout && is_named_as_id(text, span.start);
        let stands_alone = || {
            let follows_a_card = previous.is_some_and(|card| card.end + 1 == span.start);
            let is_in_table = count > 1
                && (!follows_a_card && ends_with_a_row(before(text, span.start))
                    || starts_a_row(text, &groups[count..]));
            !is_in_table && !is_id()
        };
        if issued == Issued::Widely || has_card_layout {
            stands_alone() || has_cue(text, &span, &CUES)
        } else {
            has_cue(text, &span, &CUES) && !is_id()
        }
    };
    // A security code after a card can look like the last group of a longer one, so the common reading wins.
    let (count, _) =
        readings(text, groups).filter(is_card).min_by_key(|&(_, issued)| issued == Issued::Rarely)?;
    Some(groups[0].start..groups[count - 1].end)
}

/// Each count of leading groups that makes a valid number.
fn readings(text: &str, groups: &[Range<usize>]) -> impl Iterator<Item = (usize, Issued)> {
    let has_layout =
        |layout: &[usize]| groups.iter().map(Range::len).take(layout.len()).eq(layout.iter().copied());
    let unbroken = groups.first().is_some_and(|group| (12..=19).contains(&group.len())).then_some(1);
    let grouped = LAYOUTS.into_iter().filter(move |layout| has_layout(layout)).map(<[usize]>::len);
    unbroken.into_iter().chain(grouped).filter_map(|count| {
        let digits: String = groups[..count].iter().map(|group| &text[group.clone()]).collect();
        let issued = issued(&digits)?;
        passes_luhn(&digits).then_some((count, issued))
    })
}

fn issued(digits: &str) -> Option<Issued> {
    let issuer: u16 = digits[..4].parse().ok()?;
    match (issuer, digits.len()) {
        // Visa; Mastercard and Mir; American Express; Diners Club; JCB; Discover; UnionPay.
        (4000..=4999, 16)
        | (5100..=5599 | 2221..=2720 | 2200..=2204, 16)
        | (3400..=3499 | 3700..=3799, 15)
        | (3000..=3059 | 3600..=3699 | 3800..=3999, 14)
        | (3528..=3589, 16)
        | (6011 | 6440..=6599, 16)
        | (6200..=6299, 16) => Some(Issued::Widely),
        // Visa's other lengths; older and longer JCB and Diners Club; Maestro and others; RuPay and Troy.
        (4000..=4999, 13 | 19)
        | (1800 | 2131, 15)
        | (3000..=3999, 16..=19)
        | (5000..=5099 | 5600..=6999, 12..=19)
        | (8100..=8299 | 9792, 16) => Some(Issued::Rarely),
        _ => None,
    }
}

fn passes_luhn(digits: &str) -> bool {
    const DOUBLED: [usize; 10] = [0, 2, 4, 6, 8, 1, 3, 5, 7, 9];
    let values = digits.bytes().rev().map(|digit| usize::from(digit - b'0'));
    let sum: usize =
        values.enumerate().map(|(at, value)| if at % 2 == 1 { DOUBLED[value] } else { value }).sum();
    sum.is_multiple_of(10)
}

/// Whether two more columns of four characters stand before a number, as in a table or a hex dump.
fn ends_with_a_row(before: &str) -> bool {
    let Some(row) = before.strip_suffix(' ') else { return false };
    let is_column = |word: &&str| word.len() == 4 && word.bytes().all(|byte| byte.is_ascii_hexdigit());
    row.rsplit([' ', '\n']).take(2).filter(is_column).count() == 2
}

/// Whether two more columns of four digits follow a number, which are not the start of another card.
fn starts_a_row(text: &str, rest: &[Range<usize>]) -> bool {
    let has_two_columns = rest.iter().take(2).filter(|group| group.len() == 4).count() == 2;
    has_two_columns && !readings(text, rest).any(|(_, issued)| issued == Issued::Widely)
}
