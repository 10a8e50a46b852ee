//! Finds the message of a conversation that a string belongs to.

use std::ops::Range;

use crate::json::Value;

/// Where a message and the list that has it begin in their document.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct MessagePlace {
    pub conversation: usize,
    pub message: usize,
}

impl MessagePlace {
    /// `None` for a string that is in no message, such as one of several prompts for completions.
    pub fn of(root: Value<'_>, string: Range<usize>) -> Option<Self> {
        let mut value = root;
        loop {
            let has_string = |child: &Value<'_>| child.span().contains(&string.start);
            if !value.is_array() {
                value = value.members().map(|(_, member)| member).find(has_string)?;
                continue;
            }
            let item = value.items().find(has_string)?;
            if item.has("role") || item.has("parts") {
                return Some(Self { conversation: value.span().start, message: item.span().start });
            }
            value = item;
        }
    }
}
