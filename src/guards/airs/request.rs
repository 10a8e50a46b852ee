//! The body of a scan request. Nothing that a caller chose can make AIRS refuse it.

use std::borrow::Cow;
use std::net::IpAddr;

use bytes::Bytes;
use serde::Serialize;

use super::scan::{Content, Scan};
use super::scan_text::Piece;
use crate::guards::contract::Caller;

/// AIRS's limit for ids. It publishes none for metadata, which is held to the same.
const LONGEST_FIELD: usize = 100;

/// What all scans of an input say about where they come from.
#[derive(Debug, Serialize)]
pub struct ScanMetadata<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    transaction_id: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    session_id: Option<Cow<'a, str>>,
    metadata: Metadata<'a>,
    #[serde(skip)]
    host: &'a str,
}

#[derive(Debug, Serialize)]
struct Metadata<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    app_name: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    app_user: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ai_model: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    user_ip: Option<IpAddr>,
}

#[derive(Serialize)]
struct Request<'a> {
    #[serde(flatten)]
    about: &'a ScanMetadata<'a>,
    ai_profile: Profile<'a>,
    contents: [Element<'a>; 1],
}

#[derive(Serialize)]
enum Profile<'a> {
    #[serde(rename = "profile_name")]
    Name(&'a str),
    #[serde(rename = "profile_id")]
    Id(&'a str),
}

#[derive(Default, Serialize)]
struct Element<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    prompt: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    response: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    context: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    tool_event: Option<ToolEvent<'a>>,
}

#[derive(Serialize)]
struct ToolEvent<'a> {
    metadata: ToolMetadata<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    input: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    output: Option<&'a str>,
}

#[derive(Serialize)]
struct ToolMetadata<'a> {
    ecosystem: &'static str,
    method: &'static str,
    server_name: Cow<'a, str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    tool_invoked: Option<Cow<'a, str>>,
}

impl<'a> ScanMetadata<'a> {
    pub fn new(app_name: &'a str, caller: &'a Caller) -> Self {
        let metadata = Metadata {
            app_name: short_text(app_name),
            app_user: caller.user.as_deref().and_then(short_text),
            ai_model: caller.model.as_deref().and_then(short_text),
            user_ip: caller.ip(),
        };
        Self {
            transaction_id: id(&caller.request_id),
            session_id: id(&caller.session_id),
            metadata,
            host: &caller.host,
        }
    }

    pub fn body(&self, scan: &Scan) -> Bytes {
        let element = match &scan.content {
            Content::Prompt(text) => Element { prompt: Some(text.text()), ..Element::default() },
            Content::Response { text, context } => Element {
                prompt: context.prompt,
                response: Some(text.text()),
                context: context.grounding,
                tool_event: None,
            },
            Content::ToolCall { name, input, output } => {
                self.event("tools/call", name, input.as_ref(), output.as_ref())
            }
            Content::ToolList(tools) => self.event("tools/list", "", None, Some(tools)),
        };
        let request = Request { about: self, ai_profile: profile(scan.profile), contents: [element] };
        let mut body = Vec::with_capacity(512 + scan.texts().map(str::len).sum::<usize>() * 17 / 16);
        // Strings always serialize, and a Vec takes any write.
        let _ = serde_json::to_writer(&mut body, &request);
        body.into()
    }

    fn event(
        &self,
        method: &'static str,
        name: &'a str,
        input: Option<&'a Piece>,
        output: Option<&'a Piece>,
    ) -> Element<'a> {
        let server_name = short_text(self.host).unwrap_or("unknown".into());
        // AIRS knows no other ecosystem, and takes function calls under this one too.
        let metadata = ToolMetadata { ecosystem: "mcp", method, server_name, tool_invoked: short_text(name) };
        let event = ToolEvent { metadata, input: input.map(Piece::text), output: output.map(Piece::text) };
        Element { tool_event: Some(event), ..Element::default() }
    }
}

fn profile(name_or_id: &str) -> Profile<'_> {
    match name_or_id.parse::<uuid::fmt::Hyphenated>() {
        Ok(_) => Profile::Id(name_or_id),
        Err(_) => Profile::Name(name_or_id),
    }
}

/// An id as it is or, if AIRS might refuse it, its hash, which still groups the same scans.
fn id(id: &str) -> Option<Cow<'_, str>> {
    match id {
        "" => None,
        _ if id.len() <= LONGEST_FIELD && id.bytes().all(|byte| matches!(byte, b' '..=b'~')) => {
            Some(id.into())
        }
        _ => Some(blake3::hash(id.as_bytes()).to_string().into()),
    }
}

fn short_text(text: &str) -> Option<Cow<'_, str>> {
    let text = text[..text.floor_char_boundary(LONGEST_FIELD)].trim();
    let clean: Cow<str> =
        if text.contains(char::is_control) { text.replace(char::is_control, "").into() } else { text.into() };
    (!clean.is_empty()).then_some(clean)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_a_caller_chose_is_hashed_capped_or_left_out() {
        let caller = Caller {
            request_id: "req-1".into(),
            session_id: "s".repeat(300),
            user: Some("ana\r\n\0x".into()),
            model: Some("é".repeat(300)),
            address: Some("not an address".into()),
            ..Caller::default()
        };
        let about = serde_json::to_value(ScanMetadata::new("shop", &caller)).unwrap();
        assert_eq!(about["transaction_id"], "req-1");
        assert_eq!(about["session_id"].as_str().unwrap().len(), 64);
        assert_eq!(
            about["metadata"],
            serde_json::json!({"app_name": "shop", "app_user": "anax", "ai_model": "é".repeat(50)})
        );
    }

    #[test]
    fn an_address_loses_its_port() {
        let ip = |address: &str| Caller { address: Some(address.into()), ..Caller::default() }.ip();
        assert_eq!(ip("[2001:db8::1]:443"), ip("2001:db8::1"));
        assert_eq!(ip("192.0.2.4:5000"), Some([192, 0, 2, 4].into()));
    }
}
