//! Server-sent events.

use std::borrow::Cow;
use std::ops::Range;

use serde::de::IgnoredAny;

use super::{Contents, charset};

/// Finds where an event ends: at a blank line, or where a server has left that out between two JSON objects.
#[derive(Debug, Default)]
pub(super) struct Search {
    searched: usize,
    line_start: usize,
    data_lines: usize,
    /// The first data line, with its line end.
    first_data: Range<usize>,
}

impl Search {
    pub fn frame_length(&mut self, bytes: &[u8]) -> Option<usize> {
        loop {
            let Some(found) = memchr::memchr2(b'\n', b'\r', &bytes[self.searched..]) else {
                self.searched = bytes.len();
                return None;
            };
            let at = self.searched + found;
            self.searched = match bytes[at..] {
                // The other half of a CRLF may be in the next chunk.
                [b'\r'] => {
                    self.searched = at;
                    return None;
                }
                [b'\r', b'\n', ..] => at + 2,
                _ => at + 1,
            };
            if at == self.line_start {
                return Some(std::mem::take(self).searched);
            }
            if let Some(value) = data(&bytes[self.line_start..at]) {
                self.data_lines += 1;
                if self.data_lines == 1 {
                    self.first_data = self.line_start..self.searched;
                } else if self.data_lines == 2
                    && starts_event(value)
                    && has_object(&bytes[self.first_data.clone()])
                {
                    return Some(std::mem::take(self).first_data.end);
                }
            }
            self.line_start = self.searched;
        }
    }
}

fn starts_event(data: &[u8]) -> bool {
    data.starts_with(b"{") || data.trim_ascii() == b"[DONE]"
}

fn has_object(line: &[u8]) -> bool {
    data(line.trim_ascii_end())
        .is_some_and(|data| data.starts_with(b"{") && serde_json::from_slice::<IgnoredAny>(data).is_ok())
}

pub(super) fn open(frame: &[u8]) -> Contents<'_> {
    let mut contents = Contents::default();
    for line in lines(frame) {
        match (data(line).map(charset::decode_utf8), &mut contents.payload) {
            (Some(data), None) => contents.payload = Some(data),
            (Some(data), Some(payload)) => payload.to_mut().extend(["\n", &data]),
            (None, _) => {
                let line = charset::decode_utf8(line);
                if !is_structural(&line) {
                    contents.stray.extend([&line, "\n"]);
                }
            }
        }
    }
    contents.payload.take_if(|payload: &mut Cow<'_, str>| matches!(payload.trim(), "" | "[DONE]"));
    let is_ping = || {
        lines(frame).any(|line| line.strip_prefix(b"event:").is_some_and(|name| name.trim_ascii() == b"ping"))
    };
    contents.payload.take_if(|payload| is_keep_alive(payload) && is_ping());
    contents
}

/// Replaces the data lines, keeping the event's name, id and line ends.
pub(super) fn rewrite(frame: &[u8], payload: &str) -> Vec<u8> {
    let mut rewritten = Vec::with_capacity(frame.len());
    let mut payload = Some(payload);
    let mut rest = frame;
    while !rest.is_empty() {
        let (line, after) = rest.split_at(memchr::memchr2(b'\n', b'\r', rest).unwrap_or(rest.len()));
        let (line_end, after) =
            after.split_at(if after.starts_with(b"\r\n") { 2 } else { after.len().min(1) });
        rest = after;
        let Some(old) = data(line) else {
            rewritten.extend(line.iter().chain(line_end));
            continue;
        };
        if let Some(payload) = payload.take() {
            let keeps_field = line.contains(&b':') && (old.len() < line.len() || !payload.contains('\n'));
            let field = if keeps_field { &line[..line.len() - old.len()] } else { b"data:" };
            rewritten
                .extend(field.iter().chain(payload.replace('\n', "\ndata: ").as_bytes()).chain(line_end));
        }
    }
    rewritten
}

/// The lines that let a client resume after this event.
pub fn id_lines(frame: &[u8]) -> Vec<u8> {
    let is_id = |line: &&[u8]| line.starts_with(b"id:") && is_structural(&charset::decode_utf8(line));
    lines(frame).filter(is_id).flat_map(|line| [line, b"\n"]).flatten().copied().collect()
}

/// Whether the event's data is white space, beyond the one space that follows a field's name.
pub(crate) fn has_blank_data(frame: &[u8]) -> bool {
    let all: Vec<_> = lines(frame).filter_map(data).collect();
    let has_characters = all.len() > 1 || all.iter().any(|data| !data.is_empty());
    has_characters && all.iter().all(|data| data.trim_ascii().is_empty())
}

/// For a stream that is read line by line: whether this is an event's name or id, a keep-alive or the end.
pub(crate) fn is_line_without_text(line: &str) -> bool {
    is_structural(line.trim_end()) || line.strip_prefix("data:").is_some_and(|data| data.trim() == "[DONE]")
}

/// An event whose payload is one line.
pub fn event(name: Option<&str>, payload: &str) -> Vec<u8> {
    let name = name.map(|name| format!("event: {name}\n")).unwrap_or_default();
    format!("{name}data: {payload}\n\n").into_bytes()
}

fn lines(frame: &[u8]) -> impl Iterator<Item = &[u8]> {
    frame.split(|&byte| byte == b'\n' || byte == b'\r').filter(|line| !line.is_empty())
}

fn data(line: &[u8]) -> Option<&[u8]> {
    // Some servers mix lines of bare JSON with their events, for clients that read line by line.
    if line.starts_with(b"{\"") && line.ends_with(b"}") {
        return Some(line);
    }
    match line.strip_prefix(charset::UTF8_MARK).unwrap_or(line).strip_prefix(b"data")? {
        [b':', b' ', value @ ..] | [b':', value @ ..] => Some(value),
        [] => Some(&[]),
        _ => None,
    }
}

/// Whether a line is a name, an id or a keep-alive, and so is not worth a scan.
fn is_structural(line: &str) -> bool {
    match line.split_once(':') {
        Some(("event" | "id" | "retry", value)) => {
            value.len() <= 256 && !value.trim().contains(char::is_whitespace)
        }
        Some(("", comment)) => is_keep_alive(comment),
        _ => line.trim().is_empty(),
    }
}

fn is_keep_alive(text: &str) -> bool {
    const WORDS: [&str; 7] =
        ["-", "ping", "keep-alive", "keepalive", "heartbeat", "openrouter", "processing"];
    let is_time = |word: &str| {
        let is_date = word.len() == "2000-01-01".len() && word.contains('-');
        (is_date || word.contains(':')) && word.bytes().all(|byte| b"0123456789:.+-TZ".contains(&byte))
    };
    text.split_whitespace()
        .all(|word| is_time(word) || WORDS.iter().any(|known| word.eq_ignore_ascii_case(known)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_outside_data_lines_is_stray_unless_it_is_a_keep_alive() {
        let contents =
            open(b": ping - 2026-05-12 22:03:17.5+00:00\nevent: a.b\n: hello there\nnote: x\ndata: 1\n\n");
        assert_eq!(contents.stray, ": hello there\nnote: x\n");
    }

    #[test]
    fn a_rewrite_keeps_the_other_lines() {
        assert_eq!(
            rewrite(b"id: 7\r\ndata:1\r\ndata: 2\r\nevent: e\r\n\r\n", "3"),
            b"id: 7\r\ndata:3\r\nevent: e\r\n\r\n"
        );
    }
}
