//! Cuts a multipart body into its parts.
//!
//! Servers differ in what they forgive, and a part that only the server sees would pass unscanned. So whatever
//! two servers could cut in different ways is refused. No common client sends such a body.

use std::ops::Range;

use memchr::memmem;
use percent_encoding::percent_decode_str;

use super::{charset, media_type};
use crate::refusal::{Code, Refusal};

const MOST_PARTS: usize = 4096;
const MOST_HEADER_BYTES: usize = 16 * 1024;
const CRLF: &[u8] = b"\r\n";

#[derive(Debug)]
pub struct Multipart {
    /// What stands before the first part.
    pub preamble: Range<usize>,
    pub parts: Vec<Part>,
    /// What follows the last part.
    pub epilogue: Range<usize>,
}

#[derive(Debug, Default)]
pub struct Part {
    pub content: Range<usize>,
    pub name: String,
    pub filename: Option<String>,
    pub content_type: String,
    /// Whether a header states the content's length, which an edit would make false.
    pub has_length: bool,
    /// All other headers and parameters, such as `filename*`, decoded.
    pub other_headers: Vec<String>,
}

pub fn is_multipart(content_type: &str) -> bool {
    media_type(content_type).starts_with("multipart/")
}

pub fn split(content_type: &str, body: &[u8]) -> Result<Multipart, Refusal> {
    let boundary = boundary(content_type)?;
    let delimiter = format!("--{boundary}");
    // Some servers end the boundary at a space or a comma, so its first word must not occur elsewhere either.
    let first_word = delimiter.split([' ', ',']).next().unwrap_or_default();
    let mut multipart = Multipart { preamble: 0..0, parts: Vec::new(), epilogue: 0..0 };
    let mut part_start = None;
    let mut position = 0;
    while let Some(offset) = memmem::find(&body[position..], first_word.as_bytes()) {
        let start = position + offset;
        let starts_a_line = start == 0 || body[position..start].ends_with(CRLF);
        if !starts_a_line || !body[start..].starts_with(delimiter.as_bytes()) {
            return Err(malformed("has its boundary inside a line, or a line that ends without CR LF"));
        }
        let before = start.saturating_sub(CRLF.len());
        match part_start {
            Some(part_start) => multipart.parts.push(read_part(body, part_start..before)?),
            None => multipart.preamble = 0..before,
        }
        if multipart.parts.len() > MOST_PARTS {
            return Err(Refusal::because(Code::TooLarge, "the multipart body has too many parts"));
        }
        position = start + delimiter.len() + 2;
        match &body[start + delimiter.len()..] {
            [b'\r', b'\n', ..] => part_start = Some(position),
            [b'-', b'-'] | [b'-', b'-', b'\n'] | [b'-', b'-', b'\r', b'\n', ..] => {
                if memmem::find(&body[position..], first_word.as_bytes()).is_some() {
                    return Err(malformed("has a part after its last boundary"));
                }
                multipart.epilogue = position..body.len();
                return Ok(multipart);
            }
            _ => return Err(malformed("has a boundary that CR LF does not follow")),
        }
    }
    Err(malformed("ends without its last boundary"))
}

fn boundary(content_type: &str) -> Result<String, Refusal> {
    let unclear = || malformed("needs exactly one plain boundary in its content type");
    let mut boundary = None;
    for (name, value) in parameters(content_type).ok_or_else(unclear)? {
        if name == "boundary" {
            boundary = Some(value);
        } else if name.contains("boundary") || value.to_ascii_lowercase().contains("boundary") {
            // Some servers search the header for the word.
            return Err(unclear());
        }
    }
    let boundary = boundary.ok_or_else(unclear)?;
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "'()+_,-./:=? *".contains(c);
    let has_a_first_word = !boundary.is_empty() && !boundary.starts_with([' ', ',']);
    if has_a_first_word && !boundary.ends_with(' ') && boundary.chars().all(is_allowed) {
        return Ok(boundary);
    }
    Err(unclear())
}

fn read_part(body: &[u8], span: Range<usize>) -> Result<Part, Refusal> {
    let bytes = &body[span.clone()];
    let (header_length, content_offset) = if bytes.starts_with(CRLF) {
        (0, CRLF.len())
    } else {
        let blank_line = memmem::find(&bytes[..bytes.len().min(MOST_HEADER_BYTES)], b"\r\n\r\n");
        match blank_line {
            Some(length) => (length, length + 2 * CRLF.len()),
            // An empty part may share its blank line with the next boundary.
            None if bytes.ends_with(CRLF) && bytes.len() < MOST_HEADER_BYTES => {
                (bytes.len() - CRLF.len(), bytes.len())
            }
            None => return Err(malformed("has a part whose headers do not end")),
        }
    };
    let mut part = Part { content: span.start + content_offset..span.end, ..Part::default() };
    let mut names = Vec::new();
    for line in charset::decode_utf8(&bytes[..header_length]).split_terminator("\r\n") {
        let (name, value) = line.split_once(':').unwrap_or_default();
        if !is_token(name) || value.contains(['\r', '\n']) {
            return Err(malformed("has a part with a malformed or folded header"));
        }
        let name = name.to_ascii_lowercase();
        if names.contains(&name) {
            return Err(malformed("has a part with the same header twice"));
        }
        read_header(&name, value.trim(), &mut part)?;
        names.push(name);
    }
    Ok(part)
}

fn read_header(name: &str, value: &str, part: &mut Part) -> Result<(), Refusal> {
    match name {
        "content-disposition" => read_disposition(value, part)?,
        "content-type" if is_multipart(value) => return Err(malformed("has another one nested in it")),
        "content-type" => part.content_type = value.to_owned(),
        "content-transfer-encoding" | "content-encoding" => {
            if !["7bit", "8bit", "binary", "identity"].contains(&value.to_ascii_lowercase().as_str()) {
                return Err(malformed("has an encoded part; send its bytes as they are"));
            }
        }
        "content-length" if value.parse() == Ok(part.content.len()) => part.has_length = true,
        "content-length" => return Err(malformed("has a part that is not as long as it says")),
        _ => part.other_headers.push(format!("{name}: {value}")),
    }
    Ok(())
}

fn read_disposition(header: &str, part: &mut Part) -> Result<(), Refusal> {
    let parameters = parameters(header).ok_or_else(|| malformed("has a part with a malformed name"))?;
    let kind = header.split(';').next().unwrap_or_default().trim();
    if !kind.eq_ignore_ascii_case("form-data") {
        part.other_headers.push(kind.to_owned());
    }
    for (name, value) in parameters {
        match name.as_str() {
            "name" => part.name = value,
            "filename" => part.filename = Some(value),
            _ => {
                let decoded: Vec<u8> = percent_decode_str(&value).collect();
                part.other_headers.push(format!("{name}={}", charset::decode_utf8(&decoded)));
            }
        }
    }
    Ok(())
}

/// The `; name=value` pairs of a header, with names in lower case. `None` if one is malformed or repeated.
fn parameters(header: &str) -> Option<Vec<(String, String)>> {
    let mut parameters: Vec<(String, String)> = Vec::new();
    let mut rest = header.find(';').map_or("", |first| &header[first..]);
    while !matches!(rest, "" | ";") {
        let (name, after_name) = rest.strip_prefix(';')?.trim_start_matches([' ', '\t']).split_once('=')?;
        let (value, after_value) = match after_name.strip_prefix('"') {
            Some(quoted) => quoted.split_at(closing_quote(quoted)?),
            None => {
                after_name.split_at(after_name.find([';', ',', ' ', '\t', '"']).unwrap_or(after_name.len()))
            }
        };
        let after_value = if after_name.starts_with('"') { &after_value[1..] } else { after_value };
        let name = name.to_ascii_lowercase();
        if !is_token(&name) || parameters.iter().any(|(known, _)| *known == name) {
            return None;
        }
        parameters.push((name, value.replace("\\\"", "\"")));
        rest = after_value.trim_matches([' ', '\t']);
    }
    Some(parameters)
}

fn closing_quote(quoted: &str) -> Option<usize> {
    let mut bytes = quoted.bytes().enumerate();
    while let Some((index, byte)) = bytes.next() {
        match byte {
            b'"' => return Some(index),
            // Browsers don't escape a backslash, so one before the header's last quote escapes nothing.
            b'\\' if &quoted[index + 1..] != "\"" => drop(bytes.next()),
            _ => {}
        }
    }
    None
}

fn is_token(name: &str) -> bool {
    !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "!#$%&'*+-.^_`|~".contains(c))
}

fn malformed(fault: &str) -> Refusal {
    Refusal::unreadable(format!("the multipart body {fault}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    const TYPE: &str = "multipart/form-data; boundary=cut";

    fn with_headers(headers: &str) -> String {
        format!("--cut\r\n{headers}\r\n\r\ntext\r\n--cut--\r\n")
    }

    #[test]
    fn parts_come_with_their_names_and_all_other_text() {
        let body = "before\r\n--cut\r\nContent-Disposition: form-data; name=purpose\r\n\r\nbatch\r\n\
            --cut\r\ncontent-disposition: form-data; name=\"file\"; filename=\"a \\\"b\\\";.txt\"; \
            filename*=utf-8''%C3%A9.txt\r\nContent-Type: text/plain\r\nX-Note: hello\r\n\r\none\r\n\r\ntwo\n\r\n\
            --cut\r\n\r\n\r\n--cut--\r\nafter";
        let Multipart { preamble, parts, epilogue } = split(TYPE, body.as_bytes()).unwrap();
        assert_eq!((&body[preamble], &body[epilogue]), ("before", "\r\nafter"));
        let contents: Vec<_> = parts.iter().map(|part| (&*part.name, &body[part.content.clone()])).collect();
        assert_eq!(contents, [("purpose", "batch"), ("file", "one\r\n\r\ntwo\n"), ("", "")]);
        assert_eq!(parts[1].filename.as_deref(), Some("a \"b\";.txt"));
        assert_eq!(parts[1].content_type, "text/plain");
        assert_eq!(parts[1].other_headers, ["filename*=utf-8''é.txt", "x-note: hello"]);
    }

    #[test]
    fn the_boundaries_of_common_clients_are_taken() {
        for (parameter, boundary) in [
            ("boundary=------------------------d74496d66958873e", "------------------------d74496d66958873e"),
            ("boundary=----WebKitFormBoundary7MA4YWxkTrZu0gW", "----WebKitFormBoundary7MA4YWxkTrZu0gW"),
            ("boundary=----formdata-undici-012345678901", "----formdata-undici-012345678901"),
            ("charset=utf-8;Boundary=\"===============123==\";", "===============123=="),
            ("boundary=\"simple boundary\"; type=\"application/json\"", "simple boundary"),
        ] {
            let body = format!("--{boundary}\r\nContent-Length: 1\r\n\r\nx\r\n--{boundary}--");
            let multipart = split(&format!("multipart/related; {parameter}"), body.as_bytes()).unwrap();
            assert_eq!(multipart.parts.len(), 1);
        }
    }

    #[test]
    fn a_boundary_that_servers_read_differently_is_refused() {
        for parameters in [
            "",
            "; boundary=",
            "; boundary=cut; boundary=other",
            "; boundary=cut; boundary*=utf-8''other",
            "; note=\"boundary=other\"; boundary=cut",
            "; boundary=cut, multipart/form-data; boundary=other",
            "; boundary=\"c\\ut\"",
            "; boundary=\"cut",
            "; boundary =cut",
        ] {
            let content_type = format!("multipart/form-data{parameters}");
            assert!(split(&content_type, with_headers("a: b").as_bytes()).is_err(), "{parameters}");
        }
    }

    #[test]
    fn a_body_that_servers_cut_differently_is_refused() {
        assert!(split(TYPE, with_headers("a: b").as_bytes()).is_ok());
        for body in [
            with_headers("a: b").replace("\r\n", "\n"),
            with_headers("a: b").replace("text", "text\n--cut\nc: d\n\nhidden"),
            with_headers("a: b").replace("text", "text\r\n--cut \r\nc: d\r\n\r\nhidden"),
            with_headers("a: b").replace("--cut--\r\n", ""),
            with_headers("a: b").repeat(2),
            with_headers("a: b\n\nhidden"),
            with_headers("a: b\r\n folded: c"),
            with_headers("Content-Type: image/png\r\ncontent-type: text/plain"),
            with_headers("Content-Type: multipart/mixed; boundary=inner"),
            with_headers("Content-Transfer-Encoding: quoted-printable"),
            with_headers("Content-Encoding: gzip"),
            with_headers("Content-Length: 2"),
            with_headers("Content-Disposition: form-data; name=a; name=b"),
        ] {
            assert!(split(TYPE, body.as_bytes()).is_err(), "{body:?}");
        }
    }
}
