//! The walk that every format shares. A string is scanned unless a format says what else it is.

use std::borrow::Cow;

use super::api::Api;
use super::encoded::{Contents, File, SHORTEST_MEDIA, encoded_document, unlabelled_file};
use super::extraction::{Attachment, ChannelId, Extraction, Field};
use super::origin::{Form, Origin, Seal};
use super::shapes::{ObjectShape, Shape};
use super::strings::{
    is_connection_string, is_credential, is_identifier, is_key_file, is_opaque, is_token, word_runs,
};
use super::text_context::{TextContext, number_for};
use super::tool_groups::ToolGroups;
use crate::framing::charset;
use crate::json::{self, Leniency, Value, View, same_key};
use crate::segment::{Kind, Segment};

const MAX_FIELDS: usize = 200_000;
/// In base64 characters. Real signatures are longer, and anything shorter costs little to scan.
const SHORTEST_SIGNATURE: usize = 64;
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
    /// The API of the value that is being read, and its keys for ids and enums. `Format::read_with` sets both.
    pub api: Api,
    pub structural: &'static [&'static str],
    /// `None` for a request.
    pub part: Option<ReplyPart>,
    pub found: Extraction,
    pub tools: ToolGroups,
    /// Not zero below a member whose key comes again. Most clients drop that copy, so it has its own channels.
    earlier_copy: u64,
    /// Some object had two types. One of them must not exempt what the other calls text.
    has_two_types: bool,
}

impl Reader {
    pub fn new(part: Option<ReplyPart>) -> Self {
        Self {
            api: Api::Generic,
            structural: &[],
            part,
            found: Extraction::default(),
            tools: ToolGroups::default(),
            earlier_copy: 0,
            has_two_types: false,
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
        let shape = ObjectShape::new(object, self.api, self.part.is_none());
        let (mut visited, outer_copy) = (0_u128, self.earlier_copy);
        self.each_member(object, |reader, key, value| {
            let name = key.as_str().unwrap_or_default();
            let names = known.iter().map(|member| member.0).chain(reader.structural.iter().copied());
            let Some(position) = names.chain(["role"]).position(|known| same_key(&name, known)) else {
                return reader.unknown_member(&shape, key, value, at);
            };
            if reader.earlier_copy == outer_copy {
                // One server would take "role" and another "Role", so they could disagree with us.
                let bit = 1 << (position % 128);
                if visited & bit != 0 {
                    reader.found.unreadable = Some("a JSON object has the same key in two spellings");
                }
                visited |= bit;
            }
            match known.get(position) {
                Some((name, visit)) => visit(reader, value, at.within(name)),
                None if same_key(&name, "role") => reader.role(value, at),
                None => reader.structural(value, at),
            }
        });
    }

    /// Calls `read` with each key and value, keeping the copies of a duplicate key in separate channels.
    pub fn each_member<'a>(
        &mut self,
        object: Value<'a>,
        mut read: impl FnMut(&mut Self, Value<'a>, Value<'a>),
    ) {
        let (later_copies, outer_copy) = (object.later_copies(), self.earlier_copy);
        self.has_two_types |= !later_copies.is_empty() && object.get_all("type").count() > 1;
        for (index, (key, value)) in object.members().enumerate() {
            if let Some(copies @ 1..) = later_copies.get(index) {
                self.earlier_copy = number_for((outer_copy, copies));
            }
            read(self, key, value);
            self.earlier_copy = outer_copy;
        }
    }

    fn unknown_member(
        &mut self,
        object: &ObjectShape<'_>,
        key: Value<'_>,
        value: Value<'_>,
        at: TextContext,
    ) {
        self.key(key, at);
        let name = key.as_str().unwrap_or_default();
        let at = at.within(&name);
        match object.of_member(&name, value, at) {
            Shape::Text => self.aside(value, at),
            Shape::File => {
                for item in value.items() {
                    let string = item.as_str().unwrap_or_default();
                    match object.file(&string) {
                        Some(file) if !string.is_empty() => self.file(item, &string, file, at),
                        _ => self.aside(item, at),
                    }
                }
            }
            Shape::SignedThinking => self.text(value, at.sealed(Seal::Signed)),
            Shape::Signature if value.source().len() < SHORTEST_SIGNATURE => self.whole(value, at),
            Shape::Signature => self.opaque(value, at),
            Shape::Structural => self.structural(value, at),
            Shape::TokenIds => {
                self.found.set_not_text();
                self.aside(value, at);
            }
            Shape::Credential => self.credential(value, at),
            Shape::ToolList => {
                for item in value.items() {
                    if !self.unknown_tool_traffic(item, at) {
                        self.aside(item, at);
                    }
                }
            }
        }
    }

    /// Every string in the value, none of which counts as structural.
    pub fn text(&mut self, value: Value<'_>, at: TextContext) {
        if let Some(text) = value.as_str() {
            self.string(value, text, at, Leniency::Strict);
        } else if value.is_array() {
            value.items().for_each(|item| self.text(item, at));
        } else if value.is_object() {
            let shape = ObjectShape::new(value, self.api, self.part.is_none());
            self.each_member(value, |reader, key, member| reader.unknown_member(&shape, key, member, at));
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
        if self.has_two_types { self.whole(value, at) } else { self.scan_unless(value, at, is_opaque) }
    }

    /// Tokens, such as logprobs, that repeat a text which is scanned elsewhere in the document.
    pub fn copy(&mut self, value: Value<'_>, at: TextContext) {
        if !matches!(value.source(), "null" | "[]") {
            self.found.copies.push(value.span());
        }
        self.scan_unless(value, at, is_token);
    }

    /// A field that this API has for credentials and never shows to a model. It must not travel to a scanner.
    pub fn secret(&mut self, value: Value<'_>, at: TextContext) {
        if self.has_two_types {
            self.credential(value, at);
        }
    }

    /// A credential in a field that a server might show to a model after all, so a sentence there is scanned.
    pub fn credential(&mut self, value: Value<'_>, at: TextContext) {
        self.scan_unless(value, at, |text| {
            is_credential(text) || is_connection_string(text) || is_key_file(text)
        });
    }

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

    /// Scans each string in the value that is not exempt.
    pub fn scan_unless(&mut self, value: Value<'_>, at: TextContext, is_exempt: fn(&str) -> bool) {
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
        let may_be_file = if self.api.is_generic() {
            self.part.is_some() || !at.prose
        } else {
            at.kind == Kind::Response && !at.prose
        };
        if may_be_file && let Some(file) = unlabelled_file(&text) {
            return self.file(value, &text, file, at);
        }
        match at.channel {
            Some(_) if text.is_empty() => {}
            Some(_) => self.add(value, Form::Fragment, View { text: text.into_owned(), literals: None }, at),
            None => self.add(value, Form::Text(leniency), json::view(text, leniency), at),
        }
    }

    /// Takes in the file that was decoded from `string`: text is scanned, and documents and media are noted.
    pub fn file(&mut self, value: Value<'_>, string: &str, file: File, at: TextContext) {
        let (at, form) = (at.whole().aside(), Form::Base64 { prefix: file.prefix });
        // A server that does not know the field may show the model the base64 itself, which can spell words.
        let is_doubtful = file.contents == Contents::Unknown && string.len() < SHORTEST_MEDIA;
        if is_doubtful || self.has_two_types {
            self.add(value, form, View { text: string.to_owned(), literals: None }, at.sealed(Seal::Fixed));
        } else if at.kind != Kind::Response {
            let words = word_runs(&string[file.prefix..]).collect::<Vec<_>>().join("\n");
            self.add(value, form, View { text: words, literals: None }, at.sealed(Seal::Fixed));
        }
        if file.is_text() {
            if file.contents == Contents::Unknown
                && !file.bytes.contains(&0)
                && charset::is_legacy_code_page(&file.bytes)
            {
                self.found.unreadable =
                    Some("an attached file seems to be in a legacy code page; send UTF-8");
            }
            let text = charset::decode(&file.bytes);
            if let Some(text) = charset::without_nuls(&text) {
                self.add(value, form, View { text, literals: None }, at.sealed(Seal::Fixed));
            }
            self.add(value, form, json::view(text, Leniency::Strict), at);
        }
        self.found.has_media |= !file.is_text() && !file.is_document();
        if file.is_document() {
            self.attach(file.bytes, value, form, at);
        }
    }

    fn attach(&mut self, bytes: Vec<u8>, value: Value<'_>, form: Form, at: TextContext) {
        self.found.documents.push(Attachment {
            bytes,
            kind: at.kind,
            age: at.age,
            tool: at.tool.map(|group| self.tools.describe(group)),
            origin: Origin { span: value.span(), form, seal: Seal::Fixed },
        });
    }

    /// A document can stand anywhere in a tool's own JSON. A model may get it as a file or as base64, so both are judged.
    fn attach_documents_in(&mut self, view: &View, value: Value<'_>, at: TextContext) {
        let literals = view.literals.iter().flatten().map(|span| &view.text[span.clone()]);
        for bytes in literals.chain([&*view.text]).filter_map(encoded_document) {
            self.attach(bytes, value, Form::Base64 { prefix: 0 }, at);
        }
    }

    /// Adds a field, unless it is blank or is empty JSON beside a message's own words.
    pub fn add(&mut self, value: Value<'_>, form: Form, view: View, at: TextContext) {
        let is_empty = match view.text.trim() {
            "" => true,
            "{}" | "[]" => !at.prose,
            _ => false,
        };
        if matches!(form, Form::Text(_) | Form::Data) {
            self.attach_documents_in(&view, value, at);
        }
        if !is_empty || at.channel.is_some() {
            self.push(value, form, view, at);
        }
    }

    pub fn push(&mut self, value: Value<'_>, form: Form, view: View, at: TextContext) {
        if self.found.fields.len() == MAX_FIELDS {
            self.found.too_many_fields = true;
            return;
        }
        let mut channel = at.channel;
        if let Some(channel) = &mut channel {
            if at.prose || at.kind == Kind::ToolCall {
                channel.field = 0;
            }
            channel.field ^= self.earlier_copy;
        }
        if let (Kind::ToolCall, Some(group)) = (at.kind, at.tool) {
            self.tools.note_arguments(group);
        }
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
            channel,
        });
    }

    /// The context of a choice's or block's text, which in a stream comes in fragments.
    pub fn lane(&self, at: TextContext, lane: u64) -> TextContext {
        TextContext { channel: self.is_streaming().then_some(ChannelId { lane, slot: 0, field: 0 }), ..at }
    }
}
