//! What a member is that its format does not know, judging by its name and its siblings.
//!
//! Gateways translate between APIs, so one API's images, thinking and credentials turn up in another's bodies.
//! A shape is only a reason to look closer: the reader still scans a value that does not look the part.

use std::cell::OnceCell;

use super::api::Api;
use super::encoded::{Contents, File};
use super::strings::is_unbroken;
use super::text_context::TextContext;
use crate::json::{Value, same_key};
use crate::segment::Kind;

#[rustfmt::skip]
const FILES: &[&str] = &[
    "data", "bytes", "base64", "blob", "url", "image", "images", "image_url", "image_data", "audio_data", "file_data",
    "document_url",
];
const LABELS: [&str; 4] = ["media_type", "mime_type", "content_type", "format"];
/// In base64 characters. A shorter string could decode to a file's first bytes, or to text, by chance.
const SHORTEST_FILE: usize = 20;

const SIGNATURES: &[&str] = &["thought_signature", "thought_signatures", "encrypted_content"];

const TOKEN_IDS: &[&str] = &[
    "input_ids",
    "prompt_token_ids",
    "prompt_ids",
    "token_ids",
    "input_token_ids",
    "prompt",
    "tokens",
    "prompt_tokens",
    "input_tokens",
    "input_prefix",
    "input_suffix",
];
const TENSORS: &[&str] = &["prompt_embeds", "input_embeds", "inputs_embeds"];

#[rustfmt::skip]
const CREDENTIALS: &[&str] = &[
    "client_secret", "client_assertion", "access_token", "refresh_token", "id_token", "code_verifier", "device_code",
    "subject_token", "actor_token", "registration_access_token", "authentication", "authorization",
    "authorization_token", "api_key", "aws_secret_access_key", "aws_session_token", "embedding_key",
    "connection_string", "api_key_string",
];
/// These are credentials only beside one of `SIGN_IN`, since other bodies use the names for other things.
const SIGN_IN_CREDENTIALS: &[&str] = &["code", "password", "assertion", "token", "key"];
const SIGN_IN: &[&str] =
    &["grant_type", "client_id", "redirect_uri", "token_type_hint", "username", "email", "index_name"];
/// Many other names end like this, so such a member is a credential only if its value looks generated.
const CREDENTIAL_ENDINGS: [&str; 5] = ["token", "key", "secret", "password", "credentials"];

const TOOL_LISTS: &[&str] = &["tool_calls", "tool_outputs", "tool_invocations", "parts"];

pub(super) enum Shape {
    Text,
    /// Text, unless `ObjectShape::file` finds a file in it.
    File,
    SignedThinking,
    Signature,
    /// The `type` of a thinking block.
    Structural,
    TokenIds,
    Credential,
    /// Text, except for the items that are a tool's call or result.
    ToolList,
}

/// An object whose unknown members are being read.
pub(super) struct ObjectShape<'a> {
    object: Value<'a>,
    api: Api,
    is_request: bool,
    /// Found at most once, since an object can have very many members.
    siblings: OnceCell<Siblings>,
}

struct Siblings {
    block_type: String,
    label: String,
    has_signature: bool,
    is_sign_in: bool,
    expires: bool,
    /// A KServe tensor has its name beside its `data`.
    names_token_ids: bool,
}

impl<'a> ObjectShape<'a> {
    pub fn new(object: Value<'a>, api: Api, is_request: bool) -> Self {
        Self { object, api, is_request, siblings: OnceCell::new() }
    }

    pub fn of_member(&self, name: &str, value: Value<'_>, at: TextContext) -> Shape {
        if !value.source().starts_with(['"', '[', '{']) {
            return Shape::Text;
        }
        if self.is_token_ids(name, value, at) {
            return Shape::TokenIds;
        }
        if self.is_credential(name, value, at) {
            return Shape::Credential;
        }
        if is_among(name, TOOL_LISTS)
            && at.tool.is_none()
            && at.channel.is_none()
            && !at.is_in_prompt
            && self.api != Api::Mcp
        {
            return Shape::ToolList;
        }
        if let Some(shape) = self.of_thinking(name, value, at) {
            return shape;
        }
        if is_among(name, FILES) { Shape::File } else { Shape::Text }
    }

    /// The file in a member of the shape `File`, unless the string may be something else.
    pub fn file(&self, string: &str) -> Option<File> {
        let label = &self.siblings().label;
        let file = File::decode(string, label)?;
        let is_file = match file.contents {
            Contents::Media | Contents::Document | Contents::TextOrDocument => string.len() >= SHORTEST_FILE,
            Contents::Text => string.len() >= SHORTEST_FILE || file.prefix > 0 || !label.is_empty(),
            Contents::Unknown => {
                file.is_labelled_text && (file.prefix > 0 || self.siblings().block_type != "text")
            }
        };
        if is_file { Some(file) } else { None }
    }

    fn is_token_ids(&self, name: &str, value: Value<'_>, at: TextContext) -> bool {
        if !self.is_request || self.api == Api::Mcp || at.tool.is_some() {
            return false;
        }
        if is_among(name, TENSORS) {
            return !matches!(value.source(), "[]" | "\"\"");
        }
        let is_named = is_among(name, TOKEN_IDS) || same_key(name, "data") && self.siblings().names_token_ids;
        is_named && has_token_ids(value)
    }

    /// Inside a message or a tool, a model would read it, and a guard should see a secret that leaks there.
    fn is_credential(&self, name: &str, value: Value<'_>, at: TextContext) -> bool {
        let is_outside_messages = match at.kind {
            Kind::Other => self.api != Api::Mcp,
            Kind::Response => self.api.is_generic() && at.channel.is_none(),
            Kind::User => self.api.is_generic() && !at.is_in_prompt,
            // Gemini's tools include remote servers and search services, with their keys.
            Kind::ToolDefinition => self.api == Api::Gemini,
            _ => false,
        };
        if !is_outside_messages {
            return false;
        }
        let lower_case = name.to_ascii_lowercase();
        if is_among(name, CREDENTIALS) || lower_case.ends_with("headers") && value.is_object() {
            return true;
        }
        if is_among(name, SIGN_IN_CREDENTIALS) && self.siblings().is_sign_in {
            return true;
        }
        // OpenAI's short-lived keys are a `value` with an expiry.
        let is_named = CREDENTIAL_ENDINGS.iter().any(|ending| lower_case.ends_with(ending))
            || name == "value" && self.siblings().expires;
        is_named && value.as_str().is_some_and(|text| looks_generated(&text))
    }

    fn of_thinking(&self, name: &str, value: Value<'_>, at: TextContext) -> Option<Shape> {
        if !may_be_signed(at) || self.api == Api::Mcp {
            return None;
        }
        if is_among(name, SIGNATURES) {
            return Some(Shape::Signature);
        }
        if !value.is_string() || !["type", "thinking", "text", "signature", "data"].contains(&name) {
            return None;
        }
        let siblings = self.siblings();
        // In a stream the signature comes last, when it is too late to find out.
        let is_signed = siblings.has_signature || at.channel.is_some();
        match (siblings.block_type.as_str(), name) {
            ("thinking" | "redacted_thinking", "type") => Some(Shape::Structural),
            ("thinking", "thinking") if is_signed => Some(Shape::SignedThinking),
            ("reasoning.text", "text") if siblings.has_signature => Some(Shape::SignedThinking),
            ("thinking" | "reasoning.text", "signature") => Some(Shape::Signature),
            ("redacted_thinking" | "reasoning.encrypted", "data") => Some(Shape::Signature),
            _ => None,
        }
    }

    fn siblings(&self) -> &Siblings {
        self.siblings.get_or_init(|| Siblings {
            block_type: self.object.text("type").into_owned(),
            label: LABELS
                .iter()
                .find_map(|key| self.object.get(key)?.as_str())
                .unwrap_or_default()
                .into_owned(),
            has_signature: has_signature(self.object),
            expires: self.object.has("expires_at"),
            is_sign_in: self.object.has_any(SIGN_IN),
            names_token_ids: is_among(&self.object.text("name"), TOKEN_IDS),
        })
    }
}

/// Whether a provider could have written the text. None signs what a user or a tool says.
pub(super) fn may_be_signed(at: TextContext) -> bool {
    matches!(at.kind, Kind::Assistant | Kind::Response | Kind::Other)
}

pub(super) fn has_signature(block: Value<'_>) -> bool {
    let signature = block.text("signature");
    !signature.is_empty() && is_unbroken(&signature)
}

/// Whether the value is an array of whole numbers, or an array of such arrays. Strings may stand among them.
pub(super) fn has_token_ids(value: Value<'_>) -> bool {
    let mut numbers = value.items().flat_map(Value::items).filter(|item| item.is_number()).peekable();
    // Python servers take 9906.0 for 9906.
    let is_whole =
        |number: Value<'_>| number.source().parse::<f64>().is_ok_and(|number| number.fract() == 0.0);
    value.is_array() && numbers.peek().is_some() && numbers.all(is_whole)
}

/// A word has no digits, and a card number has no letters.
fn looks_generated(text: &str) -> bool {
    text.bytes().any(|byte| byte.is_ascii_digit()) && text.bytes().any(|byte| byte.is_ascii_alphabetic())
}

fn is_among(name: &str, names: &[&str]) -> bool {
    names.iter().any(|known| same_key(name, known))
}
