//! AWS's binary event stream, as Bedrock sends it.

use std::borrow::Cow;

use aws_smithy_eventstream::frame::{read_message_from, write_message_to};
use aws_smithy_types::event_stream::{Header, HeaderValue, Message};
use base64::prelude::{BASE64_STANDARD, Engine};

use super::{Contents, charset};
use crate::json::{self, Document, Edit};
use crate::refusal::{Code, Refusal};

const SHORTEST_FRAME: usize = 16;

pub(super) fn frame_length(bytes: &[u8], limit: usize) -> Result<Option<usize>, Refusal> {
    match bytes.first_chunk().map(|&length| u32::from_be_bytes(length) as usize) {
        Some(length) if length > limit => Err(Code::TooLarge.into()),
        Some(length) if length < SHORTEST_FRAME => Err(damaged()),
        length => Ok(length.filter(|&length| length <= bytes.len())),
    }
}

pub(super) fn open(frame: &[u8]) -> Result<Contents<'static>, Refusal> {
    let message = read_message_from(frame).map_err(|_| damaged())?;
    let mut stray = String::new();
    for text in message.headers().iter().filter_map(|header| header.value().as_string().ok()) {
        if text.as_str().contains(char::is_whitespace) {
            stray.extend([text.as_str(), "\n"]);
        }
    }
    let outer = charset::decode_utf8(message.payload());
    let payload = match envelope(&outer)? {
        Some((_, inner)) => charset::decode_utf8(&inner).into_owned(),
        None => outer.into_owned(),
    };
    Ok(Contents { payload: (!payload.is_empty()).then_some(Cow::Owned(payload)), stray })
}

pub(super) fn rewrite(frame: &[u8], payload: &str) -> Result<Vec<u8>, Refusal> {
    let message = read_message_from(frame).map_err(|_| damaged())?;
    let outer = charset::decode_utf8(message.payload());
    let payload = match envelope(&outer)? {
        Some((span, _)) => {
            json::splice(&outer, vec![Edit { span, json: json::quote(&BASE64_STANDARD.encode(payload)) }])
        }
        None => payload.to_owned(),
    };
    write(&Message::new_from_parts(message.headers().to_vec(), payload)).ok_or_else(damaged)
}

pub fn starts_with_frame(bytes: &[u8]) -> bool {
    read_message_from(bytes).is_ok()
}

pub fn event(name: &'static str, payload: &str) -> Vec<u8> {
    frame("event", ":event-type", name, payload)
}

pub fn exception(name: &'static str, payload: &str) -> Vec<u8> {
    frame("exception", ":exception-type", name, payload)
}

fn frame(kind: &'static str, name_header: &'static str, name: &'static str, payload: &str) -> Vec<u8> {
    let headers = [(":message-type", kind), (name_header, name), (":content-type", "application/json")];
    let headers = headers.map(|(name, value)| Header::new(name, HeaderValue::String(value.into())));
    write(&Message::new_from_parts(headers.to_vec(), payload.to_owned())).unwrap_or_default()
}

fn write(message: &Message) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    write_message_to(message, &mut bytes).ok().map(|()| bytes)
}

type Enveloped = (std::ops::Range<usize>, Vec<u8>);

/// InvokeModel wraps each native event as `{"bytes": base64, "p": padding}`.
fn envelope(payload: &str) -> Result<Option<Enveloped>, Refusal> {
    let Ok(document) = Document::parse(payload) else { return Ok(None) };
    let root = document.root();
    let Some(bytes) = root.get("bytes") else { return Ok(None) };
    let is_padding = root.text("p").bytes().all(|byte| byte.is_ascii_alphanumeric());
    let is_bare = root.members().count() == 1 + usize::from(root.get("p").is_some_and(|p| p.is_string()));
    let inner =
        bytes.as_str().filter(|_| is_bare && is_padding).and_then(|text| BASE64_STANDARD.decode(&*text).ok());
    Ok(Some((bytes.span(), inner.ok_or_else(damaged)?)))
}

fn damaged() -> Refusal {
    Refusal::unreadable("an event stream frame is damaged")
}
