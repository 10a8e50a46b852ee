//! Requests that carry files: multipart forms, and bodies that are one file.

mod file;
mod form;

use super::context::RequestContext;
use super::hold::ParsedFrame;
use super::message::Headers;
use crate::documents::{is_document, is_media};
use crate::framing::{Framing, charset, multipart};
use crate::refusal::Refusal;
use file::{Frames, Label};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Upload {
    Multipart,
    /// The whole body is the file.
    Raw,
}

impl Upload {
    /// `None` for any other request. No header can make a model's own endpoint take its JSON for a file.
    pub fn of(context: &RequestContext<'_>, headers: &Headers, body: &[u8]) -> Option<Self> {
        let content_type = headers.list("content-type");
        if multipart::is_multipart(&content_type) && !starts_like_json(body) {
            return Some(Self::Multipart);
        }
        if context.endpoint.is_known || !context.has_plain_path {
            return None;
        }
        // Google's resumable upload begins with a request that only describes the file.
        let is_google_upload = path(headers).contains("/upload/") && !has_command(headers, "start");
        let is_labelled_lines = Framing::of(&content_type) == Framing::Ndjson;
        let is_file = is_document(body) || is_media(body);
        if is_google_upload || is_labelled_lines || (is_file && !starts_like_json(body)) {
            return Some(Self::Raw);
        }
        None
    }

    /// Returns the body's frames, and the model that it names.
    pub fn read(self, headers: &Headers, body: Vec<u8>) -> Result<(Vec<ParsedFrame>, String), Refusal> {
        if is_one_of_several(headers, body.len()) {
            return Err(Refusal::unreadable(
                "a file that comes in several requests can't be judged; send it in one request",
            ));
        }
        let content_type = headers.list("content-type");
        let mut frames = Frames::default();
        let mut model = String::new();
        match self {
            Self::Multipart => model = form::read(&content_type, &body, &mut frames)?,
            // Google's SDKs label every file as JSON here. Its real type was given when the upload began.
            Self::Raw if has_command(headers, "upload") => frames.add_file(body, Label::default())?,
            Self::Raw => frames.add_file(body, Label::of_body(&content_type))?,
        }
        Ok((frames.finish(), model))
    }
}

/// Whether the request has only a piece of a file, in OpenAI's way, in Google's, or in that of HTTP.
fn is_one_of_several(headers: &Headers, length: usize) -> bool {
    let path = path(headers);
    let is_openai_part = path.contains("/uploads/") && path.trim_end_matches('/').ends_with("/parts");
    let is_google_chunk = (has_command(headers, "upload") && !has_command(headers, "finalize"))
        || !matches!(headers.list("x-goog-upload-offset").as_ref(), "" | "0");
    let range = headers.list("content-range");
    let is_partial_range =
        !range.is_empty() && range != format!("bytes 0-{}/{length}", length.saturating_sub(1));
    is_openai_part || is_google_chunk || is_partial_range
}

fn has_command(headers: &Headers, wanted: &str) -> bool {
    headers
        .list("x-goog-upload-command")
        .split(',')
        .any(|command| command.trim().eq_ignore_ascii_case(wanted))
}

fn path(headers: &Headers) -> String {
    crate::config::normalize_path(headers.get(":path")).to_ascii_lowercase()
}

/// A server that ignores the content type would read such a body as JSON, up to the end of its first value.
fn starts_like_json(body: &[u8]) -> bool {
    let body = body.strip_prefix(charset::UTF8_MARK).unwrap_or(body);
    // The bytes that are skipped besides white space are those that UTF-16 adds.
    let first = body.iter().find(|byte| !byte.is_ascii_whitespace() && !matches!(byte, 0 | 0xfe | 0xff));
    matches!(first, Some(b'{' | b'['))
}
