//! Leaves tool definitions out, and mends what their absence would break.

use std::collections::{BTreeMap, HashSet};

use serde_json::json;

use super::changes::Changes;
use super::path::{Path, Step, steps_from};
use crate::formats::tools::names_in;
use crate::json::Value;
use crate::outcome::NOTICE;

const LISTS: [&str; 3] = ["tools", "functions", "function_declarations"];
/// The members beside a list of tools that say which of them to call.
const CHOICES: [&str; 3] = ["tool_choice", "function_call", "tool_config"];

#[derive(Default)]
pub(super) struct RemovedTools<'a> {
    /// For each list that has lost a tool, by its start: the steps from the root to the list.
    lists: BTreeMap<usize, Vec<Step<'a>>>,
    names: HashSet<String>,
}

impl<'a> RemovedTools<'a> {
    /// Removes the innermost definition that the path passes.
    pub fn remove(&mut self, path: &Path<'a>, changes: &mut Changes<'a>) -> Option<()> {
        self.remove_at(path.steps(), changes)
    }

    fn remove_at(&mut self, steps: &[Step<'a>], changes: &mut Changes<'a>) -> Option<()> {
        let depth = steps[..steps.len() - 1].iter().rposition(is_list)?;
        let list = steps[depth].value;
        if list.is_array() {
            changes.remove(&steps[depth + 1]);
            self.note_names(steps[depth + 1].value);
        } else {
            // Gemini takes one tool in place of a list.
            changes.replace(list, "[]".to_owned());
            self.note_names(list);
        }
        self.lists.insert(list.span().start, steps[..=depth].to_vec());
        Some(())
    }

    fn note_names(&mut self, tool: Value<'_>) {
        let mut names = names_in(tool);
        if names.is_empty() {
            // A tool that the provider runs is chosen by one of these.
            names.extend(tool.get("server_label").or_else(|| tool.get("type")));
        }
        self.names.extend(names.into_iter().filter_map(|name| Some(name.as_str()?.into_owned())));
    }

    /// The APIs reject an empty list of tools, and a choice of a tool that is not there.
    pub fn tidy_up(mut self, document: Value<'a>, changes: &mut Changes<'a>) {
        let mut holders = BTreeMap::new();
        // An inner list starts after the one that holds it, and may leave that one empty in turn.
        while let Some((_, steps)) = self.lists.pop_last() {
            holders.extend(steps.iter().map(|step| (step.parent.span().start, step.parent)));
            if is_empty(steps[steps.len() - 1].value, changes) {
                self.remove_list(&steps, changes);
            }
        }
        if !self.names.is_empty() {
            self.remove_references(document, changes);
        }
        for holder in holders.into_values() {
            mend_for_remaining_tools(holder, changes);
            for choice in steps_from(holder).iter().filter(|member| is_choice(member)) {
                if self.mend_choice(choice, changes) == Choice::Impossible {
                    changes.remove(choice);
                }
            }
        }
    }

    /// Anthropic rejects a conversation in which a tool search has found a tool that is not defined.
    fn remove_references(&self, value: Value<'a>, changes: &mut Changes<'a>) {
        for child in steps_from(value) {
            let is_stale = |block: Value<'_>| {
                block.text("type") == "tool_reference" && self.names.contains(&*block.text("tool_name"))
            };
            if child.has_key("tool_references") {
                steps_from(child.value)
                    .iter()
                    .filter(|one| is_stale(one.value))
                    .for_each(|one| changes.remove(one));
            } else if is_stale(child.value) {
                changes.replace(child.value, json!({"type": "text", "text": NOTICE}).to_string());
            } else if child.key.is_none() || child.has_key("messages") || child.has_key("content") {
                self.remove_references(child.value, changes);
            }
        }
    }

    fn remove_list(&mut self, steps: &[Step<'a>], changes: &mut Changes<'a>) {
        let Some((list, outer)) = steps.split_last() else { return };
        let holder = list.parent;
        match (&*holder.text("type"), outer.last()) {
            ("additional_tools", Some(item)) => changes.remove(item),
            ("namespace", _) => _ = self.remove_at(steps, changes),
            // The record of a search or a listing, which may well have found nothing.
            (item_type, _) if !item_type.is_empty() && item_type != "response.create" => {}
            _ if list.has_key("function_declarations") => {
                changes.remove(list);
                if changes.is_emptied(holder) {
                    self.remove_at(steps, changes);
                }
            }
            (_, Some(config)) if config.has_key("tool_config") => remove_bedrock_tools(config, list, changes),
            _ => {
                changes.remove(list);
                for name in CHOICES.into_iter().chain(["parallel_tool_calls"]) {
                    changes.remove_member(holder, name);
                }
            }
        }
    }

    /// Takes the removed tools out of a choice's lists of allowed tools.
    fn mend_choice(&self, choice: &Step<'a>, changes: &mut Changes<'a>) -> Choice {
        if let Some(text) = choice.value.as_str() {
            let is_name = choice.key.is_none()
                || ["name", "type", "server_label"].iter().any(|key| choice.has_key(key));
            return if is_name && self.names.contains(&*text) {
                Choice::Impossible
            } else {
                Choice::Possible
            };
        }
        for child in steps_from(choice.value) {
            if self.mend_choice(&child, changes) == Choice::Possible {
                continue;
            }
            if choice.value.is_object() {
                return Choice::Impossible;
            }
            changes.remove(&child);
        }
        if changes.is_emptied(choice.value) { Choice::Impossible } else { Choice::Possible }
    }
}

/// Some settings need at least one tool of a certain kind beside them.
fn mend_for_remaining_tools<'a>(request: Value<'a>, changes: &mut Changes<'a>) {
    let Some(list) = request.get("tools").filter(|list| list.is_array()) else { return };
    let tools: Vec<_> = steps_from(list).into_iter().filter(|tool| !changes.is_removed(tool)).collect();
    // Anthropic wants a tool that is loaded from the start.
    if let Some(first) = tools.first()
        && tools.iter().all(|tool| tool.value.get("defer_loading").is_some_and(Value::is_true))
    {
        changes.remove_member(first.value, "defer_loading");
    }
    // Gemini takes settings for function calls only with a function.
    let mut members = tools.iter().flat_map(|tool| steps_from(tool.value));
    let has_function =
        members.any(|member| member.has_key("function_declarations") && !changes.is_removed(&member));
    if !has_function && let Some(config) = request.get("tool_config") {
        changes.remove_member(config, "function_calling_config");
    }
}

#[derive(PartialEq, Eq)]
enum Choice {
    Possible,
    Impossible,
}

fn is_list(step: &Step<'_>) -> bool {
    LISTS.iter().any(|name| step.has_key(name))
}

/// Bedrock's `toolConfig` holds the tools themselves, where Gemini's only chooses among them.
fn is_choice(member: &Step<'_>) -> bool {
    let holds_tools = member.has_key("tool_config") && member.value.has("tools");
    CHOICES.iter().any(|name| member.has_key(name)) && !holds_tools
}

fn is_empty(list: Value<'_>, changes: &Changes<'_>) -> bool {
    let is_no_tool = |element: &Step<'_>| changes.is_removed(element) || element.value.has("cache_point");
    !list.is_array() || steps_from(list).iter().all(is_no_tool)
}

/// Bedrock wants at least one tool as long as the conversation has a call in it.
fn remove_bedrock_tools<'a>(config: &Step<'a>, list: &Step<'a>, changes: &mut Changes<'a>) {
    let messages = config.parent.get("messages").into_iter().flat_map(Value::items);
    let mut blocks = messages.filter_map(|message| message.get("content")).flat_map(Value::items);
    if !blocks.any(|block| block.has_any(&["tool_use", "tool_result"])) {
        return changes.remove(config);
    }
    let stand_in =
        json!({"name": "unavailable", "description": NOTICE, "inputSchema": {"json": {"type": "object"}}});
    changes.replace(list.value, json!([{"toolSpec": stand_in}]).to_string());
    changes.remove_member(config.value, "tool_choice");
}
