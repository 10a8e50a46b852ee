//! Takes blocked items out of a body, and leaves one that its API still accepts.
//!
//! Like the readers, this goes by the shape of what surrounds a segment, since gateways mix the APIs' blocks.

mod changes;
mod citations;
mod definitions;
mod path;
#[cfg(test)]
mod tests;

use serde_json::json;

use super::format::Format;
use super::origin::{Form, Origin, Seal};
use super::prompt::kind_of_role;
use crate::json::{self, Edit, Value, same_key};
use crate::outcome::NOTICE;
use crate::segment::Kind;
use changes::Changes;
use definitions::RemovedTools;
use path::{Children, Path};

/// A string under one of these keys links items or names something, so the notice can't stand in for it.
#[rustfmt::skip]
const NOT_PROSE: &[&str] = &[
    "role", "name", "type", "id", "call_id", "tool_call_id", "tool_use_id", "file_id", "signature", "thought_signature",
    "encrypted_content", "encrypted_index", "redacted_content", "url", "previous_response_id", "conversation",
    "cached_content", "tool_name",
];
const FILE_BLOCK_TYPES: &[&str] =
    &["document", "image", "file", "image_url", "input_audio", "input_file", "input_image", "search_result"];
/// Gemini and Bedrock give a block no type. Its one key says what it is.
const FILE_BLOCK_KEYS: &[&str] =
    &["inline_data", "file_data", "document", "image", "video", "audio", "search_result"];

/// The edits that take the blocked segments out of a request, or out of an MCP list of tools.
///
/// Returns `None` if one of them can't be taken out. Whether it should be is the caller's decision.
pub(crate) fn replace_blocked(
    format: &Format,
    document: Value<'_>,
    blocked: &[(&Origin, Kind)],
) -> Option<Vec<Edit>> {
    let (mut changes, mut removed_tools) = (Changes::default(), RemovedTools::default());
    let (mut children, mut has_lost_source) = (Children::default(), false);
    for &(origin, kind) in blocked {
        let path = Path::to(document, &origin.span(), &mut children)?;
        match kind {
            Kind::ToolDefinition => removed_tools.remove(&path, &mut changes)?,
            // A call to a tool or an agent has no history, and would still act without its content.
            _ if format.is_action() => return None,
            Kind::System if !follows_a_users_message(&path) => return None,
            Kind::ToolCall => empty_call(&path, &mut changes)?,
            Kind::ToolResult if replace_result(&path, &mut changes) => has_lost_source = true,
            Kind::Assistant if citations::remove_one(&path, &mut changes) => {}
            _ if origin.seal == Seal::Signed => drop_thinking(&path, &mut changes)?,
            _ if replace_file(&path, &mut changes) => has_lost_source = true,
            _ => replace_text(format, origin, &path, &mut changes)?,
        }
    }
    if has_lost_source {
        citations::remove_all(document, &mut changes);
    }
    if !format.is_mcp() {
        removed_tools.tidy_up(document, &mut changes);
    }
    Some(changes.into_edits())
}

/// A system message in the midst of a conversation is a turn of it. The application's own instructions are not.
fn follows_a_users_message(path: &Path<'_>) -> bool {
    let message = path.steps().iter().rfind(|step| step.parent.is_array() && step.value.has("role"));
    message.is_some_and(|message| {
        message.parent.items().take(message.index).any(|one| one.text("role") == "user")
    })
}

fn replace_text<'a>(
    format: &Format,
    origin: &Origin,
    path: &Path<'a>,
    changes: &mut Changes<'a>,
) -> Option<()> {
    let is_plain_string = matches!(origin.form, Form::Text(_)) && !path.ends_at_key();
    let key = path.innermost_key();
    if !is_plain_string || NOT_PROSE.iter().chain(format.structural).any(|name| same_key(&key, name)) {
        return None;
    }
    changes.replace(path.target(), json::quote(NOTICE));
    Some(())
}

/// Returns false if the segment does not lie in the content of a tool's result.
fn replace_result<'a>(path: &Path<'a>, changes: &mut Changes<'a>) -> bool {
    // Gemini Live sends its results as `toolResponse.functionResponses`.
    let is_live_result = path.steps().get(1).is_some_and(|step| step.has_key("function_responses"));
    // The outermost holder counts, because a tool's own JSON may look like a result too.
    for step in path.steps() {
        let (holder, block_type) = (step.parent, step.parent.text("type"));
        let content = if step.has_key("tool_result") {
            step.value.get("content").map(|content| (content, json!([{"text": NOTICE}])))
        } else if step.has_key("function_response") || step.has_key("tool_response") {
            changes.remove_member(step.value, "parts");
            step.value.get("response").map(|response| (response, json!({"output": NOTICE})))
        } else if step.has_key("response") && is_live_result {
            changes.remove_member(holder, "parts");
            Some((step.value, json!({"output": NOTICE})))
        } else if step.has_key("content") && block_type.ends_with("tool_result") {
            Some((step.value, anthropic_result(&block_type)))
        } else if step.has_key("content") && kind_of_role(holder) == Kind::ToolResult {
            Some((step.value, json!(NOTICE)))
        } else if step.has_key("output") && block_type == "shell_call_output" {
            Some((
                step.value,
                json!([{"stdout": NOTICE, "stderr": "", "outcome": {"type": "exit", "exit_code": 1}}]),
            ))
        } else if step.has_key("output") && block_type == "tool-result" {
            Some((step.value, json!({"type": "text", "value": NOTICE})))
        } else if step.has_key("output") && (block_type.starts_with("tool-") || block_type == "dynamic-tool")
        {
            // These two are the messages of Vercel's AI SDK.
            Some((step.value, json!(NOTICE)))
        } else if step.has_key("output")
            && block_type.ends_with("_output")
            && block_type != "computer_call_output"
        {
            Some((step.value, json!(NOTICE)))
        } else {
            None
        };
        if let Some((content, notice)) = content {
            changes.replace(content, notice.to_string());
            return changes.covers(path);
        }
    }
    false
}

/// The result of a tool that Anthropic runs has a fixed shape, whose only free form is an error.
fn anthropic_result(block_type: &str) -> serde_json::Value {
    match block_type {
        "tool_result" | "mcp_tool_result" => json!(NOTICE),
        _ => json!({"type": format!("{block_type}_error"), "error_code": "unavailable"}),
    }
}

fn empty_call<'a>(path: &Path<'a>, changes: &mut Changes<'a>) -> Option<()> {
    let holds_arguments = |step: &&path::Step<'_>| {
        // A Responses request has its whole conversation under `input`.
        let is_call =
            step.parent.has_any(&["name", "language"]) || step.parent.text("type").ends_with("_call");
        is_call
            && ["arguments", "args", "input", "code", "action", "operation", "queries"]
                .iter()
                .any(|key| step.has_key(key))
    };
    let step = path.steps().iter().find(holds_arguments)?;
    let empty = match &*step.parent.text("type") {
        _ if step.value.is_string() && step.has_key("arguments") => json!("{}"),
        _ if step.value.is_string() => json!(""),
        _ if step.value.is_array() => json!([]),
        "shell_call" => json!({"commands": []}),
        "local_shell_call" => json!({"type": "exec", "command": [], "env": {}}),
        "web_search_call" => json!({"type": "search", "query": ""}),
        "apply_patch_call" => json!({"type": "update_file", "path": "", "diff": ""}),
        "computer_call" => json!({"type": "wait"}),
        _ => json!({}),
    };
    changes.replace(step.value, empty.to_string());
    Some(())
}

/// A provider wants the thinking of the turn that it is still answering back as it was. Earlier thinking may go.
fn drop_thinking<'a>(path: &Path<'a>, changes: &mut Changes<'a>) -> Option<()> {
    let mut elements = path.steps().iter().filter(|step| step.parent.is_array());
    let message = elements.find(|step| kind_of_role(step.value) == Kind::Assistant)?;
    let block = elements.next()?;
    let mut later = message.parent.items().skip(message.index + 1);
    if block.value.text("type") == "compaction" || !later.any(is_users_own_turn) {
        return None;
    }
    changes.remove(block);
    // A message must not be left without content.
    let is_content =
        message.value.get("content").is_some_and(|content| content.span() == block.parent.span());
    if is_content && changes.is_emptied(block.parent) {
        changes.replace(block.parent, json!([text_block(block.value)]).to_string());
    }
    Some(())
}

fn is_users_own_turn(message: Value<'_>) -> bool {
    let is_result =
        |block: Value<'_>| block.has("tool_result") || block.text("type").ends_with("tool_result");
    message.text("role") == "user"
        && message.get("content").is_some_and(|content| !content.items().any(is_result))
}

/// Returns false if the segment does not lie in a block that holds a file.
fn replace_file<'a>(path: &Path<'a>, changes: &mut Changes<'a>) -> bool {
    for pair in path.steps().windows(2) {
        let (list, element) = (&pair[0], &pair[1]);
        if list.has_key("images") && list.value.is_array() {
            changes.remove(element);
            return true;
        }
        if list.has_key("content") || list.has_key("parts") {
            // Gemini takes one part in place of a list.
            let block = if list.value.is_array() { element.value } else { list.value };
            if is_file_block(block) {
                changes.replace(block, text_block(block).to_string());
                return true;
            }
        }
    }
    false
}

fn is_file_block(block: Value<'_>) -> bool {
    match &*block.text("type") {
        "" => block.has_any(FILE_BLOCK_KEYS),
        block_type => FILE_BLOCK_TYPES.contains(&block_type),
    }
}

/// The notice as a text block of the API that `replaced` belongs to.
fn text_block(replaced: Value<'_>) -> serde_json::Value {
    match &*replaced.text("type") {
        "" => json!({"text": NOTICE}),
        "input_file" | "input_image" => json!({"type": "input_text", "text": NOTICE}),
        _ => json!({"type": "text", "text": NOTICE}),
    }
}
