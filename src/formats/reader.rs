//! The walk that every format shares. A string is scanned unless a format says what else it is.

use std::borrow::Cow;

use super::encoded::is_encoded_media;
use super::extraction::{ChannelId, Extraction, Field};
use super::origin::{Form, Origin};
use super::strings::{is_identifier, is_token, is_unbroken};
use super::text_context::TextContext;
use super::tool_groups::ToolGroups;
use crate::json::{self, Leniency, Value, View, same_key};
use crate::segment::{Age, Kind, Segment};

const MAX_FIELDS: usize = 200_000;
const ROLES: [&str; 7] = ["system", "developer", "user", "assistant", "model", "tool", "function"];

pub(super) type Visit = fn(&mut Reader, Value<'_>, TextContext);
/// The keys that a format knows in one kind of object, each with the way to read its value.
pub(super) type Members = [(&'static str, Visit)];

/// How a reply's document is to be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplyPart {
    Whole,
    Event,
    /// The body that came with an error status.
    Error,
}

pub(super) struct Reader {
    /// The format's keys for ids and enums.
    structural: &'static [&'static str],
    pub is_mcp: bool,
    pub is_generic: bool,
    /// `None` for a request.
    part: Option<ReplyPart>,
    pub found: Extraction,
    pub tools: ToolGroups,
}

impl Reader {
    pub fn new(structural: &'static [&'static str], part: Option<ReplyPart>) -> Self {
        Self {
            structural,
            is_mcp: false,
            is_generic: false,
            part,
            found: Extraction::default(),
            tools: ToolGroups::default(),
        }
    }

    pub fn finish(mut self) -> Extraction {
        self.found.tool_groups = self.tools.count();
        self.found
    }

    pub fn is_streaming(&self) -> bool {
        self.part == Some(ReplyPart::Event)
    }

    /// Reads a string as text, an object by its `known` members, and an array one element after another.
    pub fn walk(&mut self, value: Value<'_>, at: TextContext, known: &Members) {
        for item in value.items() {
            if item.is_object() {
                self.object(item, at, known);
            } else {
                self.text(item, at);
            }
        }
    }

    fn object(&mut self, object: Value<'_>, at: TextContext, known: &Members) {
        let mut visited = 0_u128;
        for (key, value) in object.members() {
            let name = key.as_str().unwrap_or_default();
            let names = known.iter().map(|member| member.0).chain(self.structural.iter().copied());
            let Some(position) = names.chain(["role"]).position(|known| same_key(&name, known)) else {
                self.key(key, at);
                self.aside(value, at.within(&name));
                continue;
            };
            // One server would take "role" and another "Role", so they could disagree with us.
            let bit = 1 << (position % 128);
            if visited & bit != 0 {
                self.found.unreadable = Some("a JSON object has the same key in two spellings");
            }
            visited |= bit;
            match known.get(position) {
                Some((name, visit)) => visit(self, value, at.within(name)),
                None if same_key(&name, "role") => self.role(value, at),
                None => self.structural(value, at),
            }
        }
    }

    /// Reads messages, telling the newest user or tool turn, and what follows it, from the history.
    pub fn conversation(&mut self, messages: Value<'_>, kind_of: fn(Value<'_>) -> Kind, visit: Visit) {
        let kinds: Vec<Kind> = messages.items().map(kind_of).collect();
        let last_input = kinds.iter().rposition(|kind| matches!(kind, Kind::User | Kind::ToolResult));
        let answered = kinds[..last_input.unwrap_or(0)].iter().rposition(|&kind| kind == Kind::Assistant);
        for (index, (message, kind)) in messages.items().zip(kinds).enumerate() {
            let is_old = kind == Kind::System || answered.is_some_and(|answered| index <= answered);
            visit(self, message, TextContext::new(kind, if is_old { Age::History } else { Age::Newest }));
        }
    }

    /// Every string in the value, none of which counts as structural.
    pub fn text(&mut self, value: Value<'_>, at: TextContext) {
        if let Some(text) = value.as_str() {
            self.string(value, text, at, Leniency::Strict);
        } else if value.is_array() {
            value.items().for_each(|item| self.text(item, at));
        }
        for (key, member) in value.members() {
            self.key(key, at);
            self.aside(member, at.within(&key.as_str().unwrap_or_default()));
        }
    }

    /// A message's own words.
    pub fn prose(&mut self, value: Value<'_>, at: TextContext) {
        self.text(value, at.prose());
    }

    /// Text beside a message's own words.
    pub fn aside(&mut self, value: Value<'_>, at: TextContext) {
        // In a stream, a call's channel is for its arguments alone.
        let at = if at.kind == Kind::ToolCall { at.whole() } else { at };
        self.text(value, at.aside());
    }

    /// Text that a stream sends in one piece.
    pub fn whole(&mut self, value: Value<'_>, at: TextContext) {
        self.aside(value, at.whole());
    }

    /// The customer's own JSON, as a value or in a string. Its keys and numbers are text too.
    pub fn data(&mut self, value: Value<'_>, at: TextContext) {
        let at = at.aside();
        match value.as_str() {
            Some(text) => self.string(value, text, at, Leniency::Truncated),
            None if matches!(value.source(), "null" | "true" | "false") => {}
            None => {
                self.add(value, Form::Data, json::view(value.source().into(), Leniency::Strict), at.whole())
            }
        }
    }

    /// Ids and enums. A string that is long or has spaces is neither, whatever its key.
    pub fn structural(&mut self, value: Value<'_>, at: TextContext) {
        self.scan_unless(value, at, is_identifier);
    }

    /// A signature or other encrypted data.
    pub fn opaque(&mut self, value: Value<'_>, at: TextContext) {
        self.scan_unless(value, at, is_unbroken);
    }

    /// Tokens, such as logprobs, that repeat a text which is scanned elsewhere in the document.
    pub fn copy(&mut self, value: Value<'_>, at: TextContext) {
        if !matches!(value.source(), "null" | "[]") {
            self.found.copies.push(value.span());
        }
        self.scan_unless(value, at, is_token);
    }

    /// A credential for another server, which must not travel to a scanner.
    pub fn secret(&mut self, _: Value<'_>, _: TextContext) {}

    /// Skips a member that was read before the walk, because reading it took a sibling such as its media type.
    pub fn read_elsewhere(&mut self, _: Value<'_>, _: TextContext) {}

    /// A pointer to text that the provider keeps.
    pub fn stored(&mut self, value: Value<'_>, at: TextContext) {
        self.found.has_stored_history |= !value.is_null();
        self.structural(value, at);
    }

    fn role(&mut self, value: Value<'_>, at: TextContext) {
        // Chat templates print an unknown role, so it reaches the model.
        self.scan_unless(value, at, |role| ROLES.iter().any(|known| role.eq_ignore_ascii_case(known)));
    }

    pub fn key(&mut self, key: Value<'_>, at: TextContext) {
        self.structural(key, at);
    }

    fn scan_unless(&mut self, value: Value<'_>, at: TextContext, is_exempt: fn(&str) -> bool) {
        if let Some(text) = value.as_str() {
            if !is_exempt(&text) {
                self.whole(value, at);
            }
        } else if value.is_array() {
            value.items().for_each(|item| self.scan_unless(item, at, is_exempt));
        }
        for (key, member) in value.members() {
            self.scan_unless(key, at, |key| is_identifier(key) || is_token(key));
            self.scan_unless(member, at, is_exempt);
        }
    }

    fn string(&mut self, value: Value<'_>, text: Cow<'_, str>, at: TextContext, leniency: Leniency) {
        // Elsewhere a model might read the string, and a client could dress a prompt up as an image.
        let may_be_media = if self.is_generic {
            self.part.is_some() || !at.prose
        } else {
            at.kind == Kind::Response && !at.prose
        };
        match at.channel {
            _ if may_be_media && is_encoded_media(&text) => self.found.has_media = true,
            Some(_) if text.is_empty() => {}
            Some(_) => self.add(value, Form::Fragment, View { text: text.into_owned(), literals: None }, at),
            None => self.add(value, Form::Text(leniency), json::view(text, leniency), at),
        }
    }

    pub fn add(&mut self, value: Value<'_>, form: Form, view: View, at: TextContext) {
        if at.channel.is_none() && matches!(view.text.trim(), "" | "{}" | "[]") {
            return;
        }
        if self.found.fields.len() == MAX_FIELDS {
            self.found.too_many_fields = true;
            return;
        }
        let is_main = at.prose || at.kind == Kind::ToolCall;
        self.found.fields.push(Field {
            segment: Segment {
                kind: at.kind,
                text: view.text,
                age: at.age,
                prose: at.prose,
                tool: at.tool.map(|group| self.tools.describe(group)),
                literals: view.literals,
            },
            origin: Origin { span: value.span(), form, seal: at.seal },
            channel: at
                .channel
                .map(|channel| if is_main { ChannelId { field: 0, ..channel } } else { channel }),
        });
    }

    /// The context of a choice's or block's text, which in a stream comes in fragments.
    pub fn lane(&self, at: TextContext, lane: u64) -> TextContext {
        TextContext { channel: self.is_streaming().then_some(ChannelId { lane, slot: 0, field: 0 }), ..at }
    }
}

pub(super) fn kind_of_role(message: Value<'_>) -> Kind {
    match message.text("role").to_ascii_lowercase().as_str() {
        "system" | "developer" => Kind::System,
        "assistant" | "model" => Kind::Assistant,
        "tool" | "function" => Kind::ToolResult,
        _ => Kind::User,
    }
}
