//! Multipart bodies.

use super::{Choices, contains};
use crate::framing::multipart::split;

/// In a body that is accepted, a forgiving server finds the same parts and nothing more.
pub fn multipart(input: &[u8]) {
    let (mut choices, payload) = Choices::split(input);
    // Any header must give an answer, not a panic.
    let _ = split(&format!("multipart/form-data;{}", String::from_utf8_lossy(payload)), payload);

    let content_type =
        choices.among(&["multipart/form-data; boundary=cut", "multipart/mixed;boundary=\"cut\""]);
    compare_with_a_forgiving_server(content_type, payload);

    let wrapped =
        [b"--cut\r\nContent-Disposition: form-data; name=a\r\n\r\n", payload, b"\r\n--cut--"].concat();
    if contains(payload, "--cut") {
        compare_with_a_forgiving_server(content_type, &wrapped);
    } else {
        let parts = split(content_type, &wrapped).unwrap().parts;
        assert_eq!(Vec::from_iter(parts.iter().map(|part| &wrapped[part.content.clone()])), [payload]);
    }
}

fn compare_with_a_forgiving_server(content_type: &str, body: &[u8]) {
    let Ok(multipart) = split(content_type, body) else { return };
    // This server cuts at the boundary wherever it stands, and takes a bare line feed for a line's end.
    let cuts: Vec<_> = memchr::memmem::find_iter(body, "--cut").collect();
    assert_eq!(cuts.len(), multipart.parts.len() + 1);
    assert!(matches!(&body[multipart.preamble.end..cuts[0]], b"" | b"\r\n"));
    assert_eq!(&body[cuts[cuts.len() - 1]..multipart.epilogue.start], b"--cut--");
    assert_eq!((multipart.preamble.start, multipart.epilogue.end), (0, body.len()));
    for (pair, part) in cuts.windows(2).zip(&multipart.parts) {
        let mut lines = body[pair[0]..pair[1]].split_inclusive(|&byte| byte == b'\n');
        lines.find(|line| matches!(line, [b'\n'] | [b'\r', b'\n'])).unwrap();
        let content = lines.collect::<Vec<_>>().concat();
        assert_eq!(content.strip_suffix(b"\r\n").unwrap_or(&content), &body[part.content.clone()]);
    }
}
