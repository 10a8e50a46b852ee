//! The password in `scheme://user:password@host`, or among the parameters of a URL or a connection string.

use std::ops::Range;

use memchr::memmem::find_iter;

use super::context::end_of_run;

/// Its first letter is left out, since it comes in both cases.
const PARAMETER: &str = "assword=";
/// What manuals write in a password's place.
const STAND_INS: [&str; 9] =
    ["pass", "passwd", "password", "pw", "pwd", "redacted", "your-password", "your_password", "yourpassword"];

pub fn url_passwords(text: &str) -> impl Iterator<Item = Range<usize>> {
    let in_authorities = find_iter(text.as_bytes(), "://").filter_map(|at| in_authority(text, at + 3));
    let mut read_to = 0;
    let in_parameters =
        find_iter(text.as_bytes(), PARAMETER).filter_map(move |at| in_parameter(text, at, &mut read_to));
    in_authorities.chain(in_parameters)
}

/// A name inside the value before it is skipped, or a text of many such names would be read once for each.
fn in_parameter(text: &str, at: usize, read_to: &mut usize) -> Option<Range<usize>> {
    if at < *read_to || !matches!(text.as_bytes()[..at], [.., b'?' | b'&' | b';', b'p' | b'P']) {
        return None;
    }
    let start = at + PARAMETER.len();
    let end = end_of_run(text, start, |byte| byte.is_ascii_graphic() && !b"&;\"'`<>\\".contains(&byte));
    *read_to = end;
    let password = &text[start..end];
    let is_code = password.contains('.')
        && password.chars().all(|letter| letter.is_alphabetic() || "._()".contains(letter));
    if is_code || is_stand_in(password) { None } else { Some(start..end) }
}

fn in_authority(text: &str, start: usize) -> Option<Range<usize>> {
    // People leave `#`, `?` and `@` unescaped in a password, so those don't end it.
    let end = end_of_run(text, start, |byte| byte > b' ' && !b"/\"'`<>\\".contains(&byte));
    let (login, host) = text[start..end].rsplit_once('@')?;
    let (user, password) = login.split_once(':')?;
    let after_digits = password.trim_start_matches(|letter: char| letter.is_ascii_digit());
    let is_port =
        after_digits.len() < password.len() && after_digits.starts_with(['?', '#', ',', ';', '|', ')']);
    let is_image_digest = host.starts_with("sha256:");
    let is_login = !host.is_empty()
        && !is_image_digest
        && !user.contains(['?', '#', ',', ';', '|', ')'])
        && user.is_ascii()
        && !is_port;
    let start = start + user.len() + 1;
    (is_login && !is_stand_in(password)).then_some(start..start + password.len())
}

/// Whether this is a variable, a template's field, a placeholder or a mask, and not the password itself.
fn is_stand_in(password: &str) -> bool {
    let is_enclosed = |open, close| password.contains(open) && password.ends_with(close);
    let is_variable = password.strip_prefix('$').is_some_and(|name| {
        let is_name = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        is_name && (name == name.to_ascii_uppercase() || name.bytes().all(|byte| !byte.is_ascii_digit()))
    });
    password.chars().all(|letter| "xX*.•…".contains(letter))
        || is_variable
        || is_enclosed("{", "}")
        || is_enclosed("[", "]")
        || password.ends_with("password]")
        || is_enclosed("$(", ")")
        || is_enclosed("%(", ")s")
        || password.starts_with('%') && (password.len() == 2 || password.ends_with('%'))
        || STAND_INS.iter().any(|word| password.eq_ignore_ascii_case(word))
}
