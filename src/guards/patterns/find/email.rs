//! E-mail addresses, as opposed to the other things that have an at sign.

use std::ops::Range;

use super::context::before;

/// Endings of `icon@2x.png` and `getty@tty1.service`, which are no top-level domains.
#[rustfmt::skip]
const FILE_ENDINGS: [&str; 22] = [
    "avif", "css", "gif", "html", "jpeg", "jpg", "js", "json", "mjs", "patch", "pdf", "png", "service", "slice",
    "socket", "svg", "tgz", "timer", "ts", "txt", "webp", "yaml",
];

const USUAL_ENDINGS: [&str; 5] = ["com", "edu", "gov", "net", "org"];

pub fn emails(text: &str) -> Vec<Range<usize>> {
    memchr::memchr_iter(b'@', text.as_bytes()).filter_map(|at| around_at_sign(text, at)).collect()
}

fn around_at_sign(text: &str, at: usize) -> Option<Range<usize>> {
    let (name, domain) = (name_before(&text[..at]), domain_at_start_of(&text[at + 1..])?);
    let span = at - name.len()..at + 1 + domain.len();
    let is_overwritten = name.len() > 3 && name.bytes().all(|byte| byte == b'X');
    let rest = &text[span.end..];
    let is_ssh_login = name == "git" || rest.starts_with(":~") || rest.starts_with(":/");
    let has_usual_ending =
        domain.rsplit('.').next().is_some_and(|ending| ending.len() == 2 || USUAL_ENDINGS.contains(&ending));
    let is_call = rest.starts_with("()") || rest.starts_with('(') && !has_usual_ending;
    let is_matrix_product = domain.starts_with("self.") || is_call;
    let is_kotlin_label = name == "this";
    let is_code = is_ssh_login || is_matrix_product || is_kotlin_label;
    (!name.is_empty() && !is_overwritten && !is_code && !is_in_url_authority(text, span.start))
        .then_some(span)
}

fn name_before(text: &str) -> &str {
    let rest = text.trim_end_matches(|letter| is_letter_or_digit(letter) || "._%+-'".contains(letter));
    let mut name = &text[rest.len()..];
    if rest.ends_with('\\') {
        name = name.strip_prefix(['n', 'r', 't']).unwrap_or(name);
    }
    // Two dots in a row end a sentence or leave something out.
    name.rsplit("..").next().unwrap_or(name).trim_start_matches(['.', '%', '+', '-', '\''])
}

fn domain_at_start_of(text: &str) -> Option<&str> {
    let length =
        text.find(|letter| !is_letter_or_digit(letter) && !".-".contains(letter)).unwrap_or(text.len());
    let domain = text[..length].split("..").next()?.split(".-").next()?.trim_end_matches(['.', '-']);
    let (host, ending) = domain.rsplit_once('.')?;
    // A dash can follow an address with no space between them.
    let ending = ending.split('-').next()?;
    let is_version = host.trim_start_matches('v').split('.').take(2).all(|part| part.parse::<u32>().is_ok())
        && host.contains('.');
    let is_domain = host.starts_with(is_letter_or_digit)
        && (2..=24).contains(&ending.len())
        && ending.chars().all(char::is_alphabetic)
        && !FILE_ENDINGS.contains(&ending)
        && !is_version;
    is_domain.then_some(&domain[..host.len() + 1 + ending.len()])
}

/// Latin, Greek and Cyrillic only: scripts that have no spaces run right up to an address.
fn is_letter_or_digit(letter: char) -> bool {
    matches!(letter, ..'\u{530}' | '\u{1E00}'..'\u{2000}') && letter.is_alphanumeric()
}

/// In `https://user:password@host`, what stands around the at sign is no address.
fn is_in_url_authority(text: &str, at: usize) -> bool {
    let Some((_, login)) = before(text, at).rsplit_once("://") else { return false };
    login.bytes().all(|byte| byte.is_ascii_graphic() && !b"/?#\"',;|<>()".contains(&byte))
}
