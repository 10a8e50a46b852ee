//! The sentences that tell a person what was blocked, why, and how to go on. None of them quotes the text.

use super::audit::Suspect;
use super::context::RequestContext;
use super::message::Wiring;
use crate::config::{OnBlockedContext, Policy};
use crate::formats::Operation;
use crate::refusal::Phase;
use crate::segment::{Age, Kind};

/// A longer list would tell the reader nothing more.
const MOST_NAMED: usize = 3;

/// Texts that were scanned together share a verdict, so there may be several to name. The likeliest is first.
///
/// A model's call is named only if `is_tool_denied`, since nothing else of a blocked call may reach the client.
pub fn what_was_blocked(suspects: &[Suspect], phase: Phase, is_tool_denied: bool) -> Option<String> {
    let mut suspects: Vec<_> = suspects.iter().collect();
    suspects.sort_by_key(|suspect| (suspect.age == Age::History, suspect.kind == Kind::Other));
    let mut names = Vec::new();
    for suspect in suspects {
        let name = name_of(suspect, phase, is_tool_denied);
        if !names.contains(&name) {
            names.push(name);
        }
    }
    if names.len() > MOST_NAMED {
        names.truncate(MOST_NAMED - 1);
        names.push("other text".to_owned());
    }
    let last = names.pop()?;
    if names.is_empty() {
        Some(format!("The cause is in {last}."))
    } else {
        Some(format!("The cause is in {} or {last}.", names.join(", ")))
    }
}

fn name_of(suspect: &Suspect, phase: Phase, is_tool_denied: bool) -> String {
    let tool = if suspect.tool.is_empty() { "a tool".to_owned() } else { format!("tool {}", suspect.tool) };
    match (suspect.kind, phase) {
        (Kind::ToolResult, _) => format!("the result of {tool}"),
        (Kind::ToolCall, Phase::Response) if !is_tool_denied => "a tool call in the answer".to_owned(),
        (Kind::ToolCall, _) => format!("a call to {tool}"),
        // A definition's name is judged with it, and may be the very text that was blocked.
        (Kind::ToolDefinition, _) => "a tool's definition".to_owned(),
        // On a socket, the server sends back what the user has said.
        (Kind::User, Phase::Response) => "your message".to_owned(),
        (_, Phase::Response) => "the answer".to_owned(),
        (Kind::System, _) => "the system prompt".to_owned(),
        (Kind::User, _) if suspect.age == Age::History => "an earlier message".to_owned(),
        (Kind::User, _) => "your message".to_owned(),
        (Kind::Assistant | Kind::Response, _) => "an earlier answer".to_owned(),
        (Kind::Other, _) => "other text".to_owned(),
    }
}

pub fn how_to_go_on(suspects: &[Suspect], phase: Phase, context: &RequestContext<'_>) -> &'static str {
    let all_are = |test: fn(&Suspect) -> bool| !suspects.is_empty() && suspects.iter().all(test);
    let is_conversation = context.endpoint.operation == Operation::Generate;
    // An authorizer can't change a request, so it can leave nothing out.
    let replaces = context.policy.on_blocked_context == OnBlockedContext::Replace
        && context.wiring != Wiring::Authorizer;
    if phase == Phase::Response || !is_conversation {
        "Try a different request."
    } else if all_are(|suspect| matches!(suspect.kind, Kind::System | Kind::ToolDefinition)) {
        "The application sends it with every request, so it has to be changed there."
    } else if replaces && all_are(|suspect| suspect.kind == Kind::User && suspect.age == Age::Newest) {
        "Send a different message to go on; the blocked one will be left out."
    } else {
        "Remove it from the conversation, or start a new one."
    }
}

pub fn describe<'a>(detector: &str, policy: &'a Policy) -> &'a str {
    if let Some(description) = policy.descriptions.get(detector) {
        return description;
    }
    match detector {
        "injection" => "The text tries to override the model's instructions.",
        "agent" => "The text tries to manipulate an agent or its tools.",
        "dlp" => "The text contains sensitive data.",
        "url_cats" => "The text contains a link that is not allowed.",
        "toxic_content" => "The text contains harmful content.",
        "malicious_code" => "The text contains malicious code.",
        "source_code" => "The text contains source code.",
        "topic_violation" => "The text is about a topic that is not allowed.",
        "db_security" => "The text contains a database query that is not allowed.",
        "ungrounded" => "The answer is not supported by its context.",
        "secrets" => "The text contains a key, a token or a password.",
        "card" => "The text contains a payment card number.",
        "iban" => "The text contains a bank account number.",
        "us_ssn" => "The text contains a Social Security number.",
        "email" => "The text contains an e-mail address.",
        "invisible_text" => "The text contains hidden characters.",
        "tools" => "The tool is not allowed.",
        _ => "A security check flagged the text.",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn several_suspects_are_named_once_each_and_the_newest_first() {
        let suspect = |kind, age, tool: &str| Suspect { kind, age, tool: tool.to_owned() };
        let suspects = [
            suspect(Kind::System, Age::History, ""),
            suspect(Kind::User, Age::Newest, ""),
            suspect(Kind::ToolDefinition, Age::History, "search"),
            suspect(Kind::ToolDefinition, Age::History, "fetch"),
            suspect(Kind::ToolResult, Age::Newest, "fetch"),
        ];
        let named = |count| what_was_blocked(&suspects[..count], Phase::Prompt, false);
        assert_eq!(named(0), None);
        assert_eq!(named(2).unwrap(), "The cause is in your message or the system prompt.");
        assert_eq!(
            named(4).unwrap(),
            "The cause is in your message, the system prompt or a tool's definition."
        );
        assert_eq!(
            named(5).unwrap(),
            "The cause is in your message, the result of tool fetch or other text."
        );
    }
}
