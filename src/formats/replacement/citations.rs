//! Takes citations out of earlier answers.

use super::changes::Changes;
use super::path::Path;
use crate::json::Value;

/// Returns false if the segment does not lie in a citation.
pub(super) fn remove_one<'a>(path: &Path<'a>, changes: &mut Changes<'a>) -> bool {
    for pair in path.steps().windows(2) {
        let (list, citation) = (&pair[0], &pair[1]);
        if list.value.is_array() && (list.has_key("citations") || list.has_key("annotations")) {
            changes.remove(citation);
            // The Responses API requires its list of annotations, and Anthropic rejects an empty one of citations.
            if list.has_key("citations") && changes.is_emptied(list.value) {
                changes.remove(list);
            }
            return true;
        }
    }
    false
}

/// Anthropic's citations name a document or a search result by its number, and it rejects one that leads nowhere.
pub(super) fn remove_all<'a>(request: Value<'a>, changes: &mut Changes<'a>) {
    let messages = request.get("messages").into_iter().flat_map(Value::items);
    let blocks = messages.filter_map(|message| message.get("content")).flat_map(Value::items);
    for block in blocks.filter(|block| block.text("type") == "text") {
        changes.remove_member(block, "citations");
    }
}
