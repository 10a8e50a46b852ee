//! The events of a stream in no known format. Each JSON path is taken for a channel.
//!
//! What an `index` means, and which values repeat earlier ones, only the whole stream shows. The hold decides that.

use super::encoded::{SHORTEST_MEDIA, decode_base64};
use super::origin::{Form, Seal};
use super::reader::Reader;
use super::strings::is_unbroken;
use super::text_context::{TextContext, number_for};
use crate::json::{self, Document, Value, View, same_key};

/// Keys under which streams put enums, names, times and padding.
#[rustfmt::skip]
const LABEL_KEYS: &[&str] = &[
    "type", "event", "event_type", "kind", "object", "model", "role", "status", "state", "method", "jsonrpc",
    "version", "finish_reason", "created", "time", "timestamp", "ts", "p", "obfuscation", "op",
];
const ID_KEY_ENDINGS: &[&str] = &["_id", "-id", "Id", "ID", "uuid", "_at", "At", "fingerprint", "_ids"];
/// Keys that say who is writing, where several writers take turns on one path.
const WRITER_KEYS: &[&str] = &["name", "run_id", "node_id", "path", "from_variable_selector"];
/// The types of events that report on the work, and whose text must not be spliced into the answer's.
#[rustfmt::skip]
const SIDE_TYPES: &[&str] =
    &["debug", "heartbeat", "info", "keepalive", "log", "metadata", "ping", "progress", "source", "sources", "status", "step"];
/// An object with one of these keys is a message or a source, and the next one in its array does not continue it.
const ITEM_KEYS: &[&str] = &["role", "title", "url"];
/// Keys under which an array has one token after another. In any other, each position has a meaning of its own.
const TOKEN_LIST_KEYS: &[&str] = &["tokens", "deltas", "chunks", "pieces"];
/// Keys under which a server spells the text out again, with the tokens that the model did not choose.
const COPY_KEYS: &[&str] = &["top_tokens", "logprobs", "top_logprobs", "completion_probabilities"];
/// Keys under which some servers send a token that is all digits as a number.
const TEXT_KEYS: &[&str] = &["response", "text", "content", "delta"];
/// Longer arrays are lists, whose positions mean nothing.
const LONGEST_TUPLE: usize = 16;
const MOST_WRAPPINGS: usize = 3;

/// Where the walk is in an event.
#[derive(Clone, Copy, Default)]
struct Position {
    path: u64,
    /// The nearest `index` around the value. It becomes the channel's lane.
    index: u64,
    is_token_list: bool,
    /// How many strings with JSON in them lie around the value.
    wrappings: usize,
}

pub(super) fn read(reader: &mut Reader, event: Value<'_>, at: TextContext) {
    read_value(reader, event, at, Position::default());
}

fn read_value(reader: &mut Reader, value: Value<'_>, at: TextContext, position: Position) {
    if let Some(text) = value.as_str() {
        read_string(reader, value, &text, at, position);
    } else if value.is_object() {
        read_object(reader, value, at, position);
    } else if value.is_array() {
        let is_tuple = !position.is_token_list && value.items().nth(LONGEST_TUPLE).is_none();
        let has_several = value.items().nth(1).is_some();
        for (nth, item) in value.items().enumerate() {
            let has_own_meaning = is_tuple && (!item.is_object() || has_several && item.has_any(ITEM_KEYS));
            let path = if has_own_meaning { number_for((position.path, nth)) } else { position.path };
            read_value(reader, item, at, Position { path, ..position });
        }
    } else if value.is_number() && position.wrappings > 0 {
        // The string around it was text, all of which has to be judged.
        add_number(reader, value, at, position);
    }
}

fn read_object(reader: &mut Reader, object: Value<'_>, at: TextContext, mut position: Position) {
    position.index = object.get("index").and_then(Value::as_u64).unwrap_or(position.index);
    for key in WRITER_KEYS {
        let writer = object.get(key).map_or("", Value::source);
        // A JSON pointer may count the tokens.
        let writer = if *key == "path" {
            writer.trim_end_matches(|last| matches!(last, '0'..='9' | '"'))
        } else {
            writer
        };
        position.path = number_for((position.path, writer));
    }
    for key in ["type", "event"] {
        let name = object.text(key);
        if SIDE_TYPES.iter().any(|side| same_key(&name, side)) {
            position.path = number_for((position.path, name));
        }
    }
    reader.each_member(object, |reader, key, member| {
        let name = key.as_str().unwrap_or_default();
        let is_among = |keys: &[&str]| keys.iter().any(|known| same_key(&name, known));
        let is_label = name == "id"
            || ID_KEY_ENDINGS.iter().any(|ending| name.ends_with(ending))
            || is_among(LABEL_KEYS)
            || is_among(WRITER_KEYS);
        let path = number_for((position.path, &name));
        let inner = Position { path, is_token_list: is_among(TOKEN_LIST_KEYS), ..position };
        reader.key(key, at);
        // A string that only has the form of JSON may be the answer, in which nothing is a label.
        if is_label
            && member.items().all(Value::is_string)
            && (position.wrappings == 0 || is_among(LABEL_KEYS))
        {
            reader.structural(member, at);
        } else if is_among(COPY_KEYS) && position.wrappings == 0 {
            reader.copy(member, at);
        } else if member.is_number() && is_among(TEXT_KEYS) {
            add_number(reader, member, at, inner);
        } else {
            read_value(reader, member, at, inner);
        }
    });
}

fn read_string(reader: &mut Reader, value: Value<'_>, text: &str, at: TextContext, position: Position) {
    if position.wrappings < MOST_WRAPPINGS
        && let Some(json) = wrapped_event(text)
        && let Ok(event) = Document::parse_reply(&json)
    {
        // Its strings have no place of their own in the frame, so they can't be masked.
        let inner = Position { wrappings: position.wrappings + 1, ..position };
        return read_value(reader, event.root(), TextContext { seal: Seal::Fixed, ..at }, inner);
    }
    if is_encoded_binary(text) {
        reader.found.has_media = true;
        return;
    }
    // A cursor or half a character behind the text so far would keep the next event from continuing it.
    let text_so_far = text.trim_end_matches(['▌', '▍', '▊', '▋', '█', char::REPLACEMENT_CHARACTER]);
    let at = reader.lane(at, position.index).slot(position.path).prose();
    if text_so_far.len() == text.len() || text_so_far.is_empty() {
        reader.text(value, at);
    } else {
        reader.add(value, Form::Fragment, View { text: text_so_far.to_owned(), literals: None }, at);
    }
}

fn add_number(reader: &mut Reader, number: Value<'_>, at: TextContext, position: Position) {
    let at = reader.lane(at, position.index).slot(position.path).prose();
    reader.add(number, Form::Data, View { text: number.source().to_owned(), literals: None }, at);
}

/// The JSON of an event that was encoded twice, framed twice, or printed by Python.
fn wrapped_event(text: &str) -> Option<String> {
    let text = text.strip_prefix("data:").unwrap_or(text).trim();
    if text.starts_with("{'") && !text.contains('"') {
        let json = text.replace('\'', "\"");
        return Some(
            json.replace(": None", ": null").replace(": True", ": true").replace(": False", ": false"),
        );
    }
    (text.starts_with("{\"") && json::is_valid(text)).then(|| text.to_owned())
}

/// A piece of streamed audio has no file header, but it is not text either.
fn is_encoded_binary(text: &str) -> bool {
    let Some(start) = text.get(..SHORTEST_MEDIA).and_then(decode_base64) else { return false };
    let is_utf8 = std::str::from_utf8(&start).err().is_none_or(|error| error.error_len().is_none());
    // A file that has a header is for the reader to tell apart: it may be a document.
    let has_header = infer::get(&start).is_some() || start.starts_with(b"%PDF");
    is_unbroken(text) && !has_header && (!is_utf8 || start.contains(&0))
}
