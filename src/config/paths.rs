//! Matches request paths, which servers read in different ways.
//!
//! One upstream resolves `..` and another doesn't; some decode `%2f`, take `\` for `/`, drop `;parameters` or
//! ignore case. A path is under a prefix only if it is so for all of them.

use percent_encoding::percent_decode_str;

/// Proxies in a row may each decode once.
const MOST_DECODINGS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Match {
    Yes,
    No,
    /// It depends on who reads the path.
    Ambiguous,
}

/// A path as the client wrote it, and as the most forgiving server would read it.
pub(super) struct Readings<'a> {
    literal: &'a str,
    /// The segments in lower case. `None` if the path could lead anywhere.
    loose: Option<Vec<String>>,
}

impl<'a> Readings<'a> {
    pub fn of(path: &'a str) -> Self {
        let literal = without_query(path);
        Self { literal, loose: loose_segments(literal) }
    }

    /// Prefixes match whole segments: `/v1/files` covers `/v1/files/7`, but not `/v1/filesystem`.
    pub fn under(&self, prefix: &str) -> Match {
        let prefix = prefix.trim_end_matches('/');
        if prefix.is_empty() {
            return Match::Yes;
        }
        let (Some(loose), Some(loose_prefix)) = (&self.loose, loose_segments(prefix)) else {
            return Match::Ambiguous;
        };
        match self.literal.strip_prefix(prefix) {
            Some(rest) if rest.is_empty() || rest.starts_with('/') => Match::Yes,
            _ if loose.starts_with(&loose_prefix) => Match::Ambiguous,
            _ => Match::No,
        }
    }

    /// Whether every server finds the same segments in the path.
    pub fn is_plain(&self) -> bool {
        let segments = self.literal.strip_suffix('/').unwrap_or(self.literal).split('/').skip(1);
        let segments = segments.map(|segment| decode(segment).to_lowercase());
        self.loose.as_ref().is_some_and(|loose| segments.eq(loose.iter().map(String::as_str)))
    }
}

/// The path without its query, percent-decoded, with dot segments and repeated slashes resolved.
pub fn normalize_path(path: &str) -> String {
    let decoded = decode(without_query(path));
    let mut segments = Vec::new();
    for segment in decoded.split(['/', '\\']).map(bare) {
        match segment {
            "" | "." => {}
            ".." => drop(segments.pop()),
            name => segments.push(name),
        }
    }
    format!("/{}", segments.join("/"))
}

pub(super) fn is_plain_prefix(prefix: &str) -> bool {
    let printable = prefix.bytes().all(|byte| byte.is_ascii_graphic());
    printable && !prefix.contains(['?', '*']) && Readings::of(prefix).is_plain()
}

fn loose_segments(literal: &str) -> Option<Vec<String>> {
    let decoded = (0..MOST_DECODINGS).fold(literal.to_owned(), |path, _| decode(&path));
    let slashes = |path: &str| path.matches('/').count();
    let has_hidden_slash = decoded.contains('\\') || slashes(&decoded) != slashes(literal);
    let decoded = decoded.replace('\\', "/");
    let unpredictable = decode(&decoded) != decoded
        || decoded.contains(char::is_control)
        // To a URL parser, what follows two slashes is a host.
        || !literal.starts_with('/') || decoded.starts_with("//")
        // Where a parameter ends depends on whether the slash is decoded first.
        || has_hidden_slash && decoded.contains(';');
    let segments = decoded.split('/').map(bare).filter(|segment| !matches!(*segment, "" | "."));
    let segments: Vec<_> = segments.map(str::to_lowercase).collect();
    (!unpredictable && !segments.iter().any(|segment| segment == "..")).then_some(segments)
}

/// A segment without what some servers cut off.
fn bare(segment: &str) -> &str {
    segment.split([';', '?', '#']).next().unwrap_or_default().trim()
}

fn without_query(path: &str) -> &str {
    path.split('?').next().unwrap_or_default()
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_is_under_a_prefix_only_if_every_server_agrees() {
        let under = |path| Readings::of(path).under("/open/");
        for path in ["/open", "/open/", "/open/a?x=/../b", "/open/arn%3Aa%2Fb/converse", "/open/a..b"] {
            assert_eq!(under(path), Match::Yes, "{path}");
        }
        for path in ["/", "/opener", "/v1/open/", "/v1?/open/", "/model/a%2Fb", "/v1//chat"] {
            assert_eq!(under(path), Match::No, "{path}");
        }
        for path in [
            "/open/../v1",
            "/v1/../open/a",
            "/open/%2e%2E/v1",
            "/open/%252e%252e/v1",
            "/open/..%2fv1",
            "/open/..\\v1",
            "/open/..;/v1",
            "/open/.%09./v1",
            "/open%2fa",
            "/open;x/a",
            "/;x%2fy/open/a",
            "//open/a",
            "//host/open/a",
            "/./open/a",
            "/OPEN/a",
            "/%6fpen/a",
            "http://host/open/a",
        ] {
            assert_eq!(under(path), Match::Ambiguous, "{path}");
        }
    }

    #[test]
    fn only_ordinary_paths_are_plain() {
        for path in ["/", "/a/B/", "/files/my%20notes.txt", "/a?b=;//"] {
            assert!(Readings::of(path).is_plain(), "{path}");
        }
        for path in ["", "/a//b", "/a/./b", "/a/b;c", "/a/b%2fc", "/a/b\\c", "/a/%2541", "/a/b#c"] {
            assert!(!Readings::of(path).is_plain(), "{path}");
        }
    }

    #[test]
    fn normalizing_resolves_every_spelling() {
        for path in ["/v1/chat?a=b", "//v1/./x/../chat/", "/../v1%2F%63hat", "/v1\\chat;v=1"] {
            assert_eq!(normalize_path(path), "/v1/chat", "{path}");
        }
    }
}
