//! Bodies that wrap another API's body: the lines of a batch, Vertex's `instances` and Code Assist's `request`.

use super::format::Format;
use super::reader::{Members, Reader, ReplyPart};
use super::strings::is_identifier;
use super::text_context::TextContext;
use super::{anthropic, detection, gemini, generic};
use crate::json::Value;
use crate::segment::{Age, Kind};

#[rustfmt::skip]
static STRUCTURAL: &[&str] = &[
    "custom_id", "key", "record_id", "id", "request_id", "method", "url", "type", "model", "project",
    "user_prompt_id", "trace_id",
];

static REQUEST: &Members = &[
    ("request", requests),
    ("requests", requests),
    ("instances", requests),
    ("batch", requests),
    ("input_config", requests),
    ("body", requests),
    ("params", requests),
];

static REPLY: &Members = &[
    ("response", replies),
    ("predictions", replies),
    ("inlined_responses", replies),
    ("model_output", replies),
    ("result", replies),
    ("message", replies),
    ("body", replies),
];

/// The events of unknown streams use the other keys of `REPLY` for their own ends.
static EVENT: &Members = &[("response", replies), ("predictions", replies)];

/// Reads a request that is an envelope and returns the format inside. Any other is left unread.
pub(super) fn read_request(reader: &mut Reader, body: Value<'_>) -> Option<&'static Format> {
    let at = TextContext::new(Kind::Other, Age::History);
    if let Some((key, request, format)) = request_line(body) {
        reader.found.batch_line_id = line_id(body);
        reader.structural = STRUCTURAL;
        reader.walk(body, at, &[(key, Reader::read_elsewhere)]);
        format.read_request(reader, request);
        return Some(format);
    }
    let format = format_inside(body, REQUEST, request_format)?;
    reader.structural = STRUCTURAL;
    reader.walk(body, at, REQUEST);
    Some(format)
}

/// Reads a reply that is an envelope and returns the format inside. Any other is left unread.
pub(super) fn read_reply(reader: &mut Reader, body: Value<'_>, at: TextContext) -> Option<&'static Format> {
    let is_line = is_result_line(body);
    let keys = if reader.is_streaming() && !is_line { EVENT } else { REPLY };
    let format = match format_inside(body, keys, reply_format) {
        Some(format) => format,
        // A request that failed has a line with an error, and no reply inside.
        None if is_line && (body.has_any(&["custom_id", "record_id"]) || body.has("error")) => {
            &generic::FORMAT
        }
        None => return None,
    };
    if is_line {
        // A file of results is framed like a stream, but no line continues another.
        reader.part = Some(ReplyPart::Whole);
        reader.found.batch_line_id = line_id(body);
    }
    reader.structural = STRUCTURAL;
    reader.walk(body, at, keys);
    Some(format)
}

/// For a line of a batch: the key that holds its request, the request, and the format of that.
fn request_line(line: Value<'_>) -> Option<(&'static str, Value<'_>, &'static Format)> {
    let (key, named) = if line.has("custom_id") && line.has("body") {
        let by_url = detection::by_path(&line.text("url").to_ascii_lowercase());
        ("body", by_url.map_or(&generic::FORMAT, |(format, _)| format))
    } else if line.has("custom_id") {
        ("params", &anthropic::FORMAT)
    } else if line.has("key") && line.get("request").is_some_and(gemini::FORMAT.has_input) {
        ("request", &gemini::FORMAT)
    } else {
        ("model_input", &generic::FORMAT)
    };
    let request = line.get(key)?;
    if !request.is_object() {
        return None;
    }
    let format = if (named.has_input)(request) { named } else { request_format(request).unwrap_or(named) };
    Some((key, request, format))
}

fn is_result_line(line: Value<'_>) -> bool {
    let has_result = line.has_any(&["response", "result", "model_output", "error"]);
    // Vertex gives its lines no id, and repeats the request instead.
    has_result && line.has_any(&["custom_id", "key", "record_id", "model_input", "request"])
}

fn line_id(line: Value<'_>) -> Option<String> {
    let id = ["custom_id", "key", "record_id"].into_iter().find_map(|key| line.get(key)?.as_str())?;
    if is_identifier(&id) { Some(id.into_owned()) } else { None }
}

/// The format of the first body that lies below the envelope's `keys`.
fn format_inside(
    envelope: Value<'_>,
    keys: &Members,
    format_of: fn(Value<'_>) -> Option<&'static Format>,
) -> Option<&'static Format> {
    let mut contents = keys.iter().filter_map(|(key, _)| envelope.get(key)).flat_map(Value::items);
    contents.find_map(|inner| format_of(inner).or_else(|| format_inside(inner, keys, format_of)))
}

fn request_format(body: Value<'_>) -> Option<&'static Format> {
    detection::by_request(body).filter(|format| !format.is_json_rpc())
}

fn reply_format(body: Value<'_>) -> Option<&'static Format> {
    detection::by_reply(body).filter(|format| !format.is_json_rpc())
}

fn requests(reader: &mut Reader, contents: Value<'_>, at: TextContext) {
    for inner in contents.items() {
        match request_format(inner) {
            Some(format) => format.read_request(reader, inner),
            None => reader.walk(inner, at, REQUEST),
        }
    }
}

fn replies(reader: &mut Reader, contents: Value<'_>, at: TextContext) {
    for inner in contents.items() {
        match reply_format(inner) {
            Some(format) => format.read_reply(reader, inner, at),
            None => reader.walk(inner, at, REPLY),
        }
    }
}
