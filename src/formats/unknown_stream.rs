//! The events of a stream in no known format. Each JSON path is taken for a channel.
//!
//! What an `index` means, and which values repeat earlier ones, only the whole stream shows. The hold decides that.

use super::reader::Reader;
use super::text_context::{TextContext, number_for};
use crate::json::{Value, same_key};

/// Keys under which streams put enums, names and times.
#[rustfmt::skip]
const LABEL_KEYS: [&str; 16] = [
    "type", "event", "event_type", "kind", "object", "model", "role", "status", "state", "method", "jsonrpc",
    "version", "finish_reason", "created", "time", "timestamp",
];
const ID_KEY_ENDINGS: [&str; 8] = ["_id", "-id", "Id", "ID", "uuid", "_at", "At", "fingerprint"];

pub(super) fn read(reader: &mut Reader, event: Value<'_>, at: TextContext) {
    read_value(reader, event, at, 0, 0);
}

/// `index` is the nearest one around the value. It becomes the channel's lane.
fn read_value(reader: &mut Reader, value: Value<'_>, at: TextContext, path: u64, index: u64) {
    if value.is_string() {
        reader.prose(value, reader.lane(at, index).slot(path));
    } else if value.is_array() {
        value.items().for_each(|item| read_value(reader, item, at, path, index));
    }
    let index = value.get("index").and_then(Value::as_u64).unwrap_or(index);
    reader.each_member(value, |reader, key, member| {
        reader.key(key, at);
        if member.is_string() && names_a_label(&key.as_str().unwrap_or_default()) {
            reader.structural(member, at);
        } else {
            read_value(reader, member, at, number_for((path, key.source())), index);
        }
    });
}

fn names_a_label(key: &str) -> bool {
    key == "id"
        || ID_KEY_ENDINGS.iter().any(|ending| key.ends_with(ending))
        || LABEL_KEYS.iter().any(|label| same_key(key, label))
}
