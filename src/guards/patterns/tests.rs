use std::sync::Arc;

use super::*;
use crate::config::{Config, Environment};
use crate::guards::Guards;
use crate::segment::{Age, Kind, Segment, Tool};

const CARD: &str = "4111 1111 1111 1111";

async fn judge(rules: &str, phase: Phase, segments: Vec<Segment>) -> GuardResult {
    let environment = Environment::default().without_secrets();
    let config = Config::parse(&format!("policies: {{default: {{{rules}}}}}"), &environment).unwrap();
    let input = GuardInput { phase, segments, prompt: None, caller: Arc::default() };
    Guards::new(&config, None).await.unwrap().judge(&config.policies["default"], &input).await
}

fn prompt(text: &str) -> Segment {
    Segment::prose(Kind::User, Age::Newest, text)
}

fn of_tool(kind: Kind, age: Age, (group, name): (usize, &str), text: &str) -> Segment {
    Segment {
        prose: false,
        tool: Some(Tool { group, name: name.to_owned() }),
        ..Segment::prose(kind, age, text)
    }
}

#[tokio::test]
async fn masks_have_labels_and_are_required_of_a_prompt_alone() {
    let rules = r"patterns: {card: mask, us_ssn: mask}, custom_patterns: [{name: job-id, regex: 'J\d+', action: mask}]";
    for phase in [Phase::Prompt, Phase::Response] {
        let result =
            judge(rules, phase, vec![prompt(&format!("J7, {CARD}, 078-05-1120, a@example.com"))]).await;
        let labelled = [(0..2, "JOB_ID"), (4..23, "CARD"), (25..36, "SSN")]
            .map(|(span, label)| (span, Some(label.into())));
        assert_eq!(
            result.ruling.unwrap().of(0),
            &Outcome::Edit(Edits::new(labelled, phase == Phase::Prompt))
        );
        assert_eq!(Vec::from_iter(result.evidence.detectors), ["card", "job-id", "us_ssn"]);
    }
}

#[tokio::test]
async fn a_block_replaces_what_it_may_and_else_names_its_suspects() {
    let rules = "patterns: {card: block, email: mask}, on_blocked_context: replace, tools: {deny: [shell]}";
    let mut segments = vec![
        of_tool(Kind::ToolDefinition, Age::History, (0, "shell"), "shell"),
        of_tool(Kind::ToolResult, Age::Newest, (1, "read"), CARD),
        prompt("a@example.com"),
    ];
    let outcomes = judge(rules, Phase::Prompt, segments.clone()).await.ruling.unwrap();
    assert_eq!([outcomes.of(0), outcomes.of(1)], [&Outcome::Block; 2]);
    assert_eq!(outcomes.mask(2).first(), Some(&(0..13)));

    segments.push(prompt(CARD));
    let result = judge(rules, Phase::Prompt, segments).await;
    assert_eq!((result.ruling.unwrap_err().code, result.evidence.suspects), (Code::PromptBlocked, vec![3]));
    assert_eq!(Vec::from_iter(result.evidence.detectors), ["card"]);
}

#[tokio::test]
async fn only_new_calls_of_a_denied_tool_are_refused_whatever_their_names_look_like() {
    for (rules, phase, age, name, text, is_refused) in [
        ("deny: [shell]", Phase::Response, Age::Newest, "shell", "{}", true),
        ("deny: [shell]", Phase::Prompt, Age::Newest, "shell", "{}", true),
        ("deny: [shell]", Phase::Prompt, Age::History, "shell", "{}", false),
        ("deny: [shell]", Phase::Response, Age::Newest, "read", "shell", false),
        ("deny: [shell]", Phase::Response, Age::Newest, "", " shell", true),
        ("deny: [shell]", Phase::Response, Age::Newest, "", "größe", false),
        ("allow: [read]", Phase::Response, Age::Newest, "", "read", true),
        ("allow: [read]", Phase::Response, Age::Newest, "read", "{}", false),
    ] {
        let call = of_tool(Kind::ToolCall, age, (0, name), text);
        let result = judge(&format!("tools: {{{rules}}}"), phase, vec![call]).await;
        assert_eq!(result.ruling.is_err(), is_refused, "{rules} {phase:?} {age:?} {name:?} {text}");
    }
}

#[tokio::test]
async fn a_call_that_only_tool_rules_see_is_not_searched() {
    let rules = "patterns: {card: block}, scan: [user], tools: {deny: [shell]}";
    let call = of_tool(Kind::ToolCall, Age::Newest, (0, "pay"), CARD);
    assert!(judge(rules, Phase::Response, vec![call]).await.ruling.is_ok());
}

#[tokio::test]
async fn a_window_is_held_only_where_a_secret_may_outgrow_its_tail() {
    let lead = "Some words. ".repeat(20);
    for (end, is_held) in [("and more".to_owned(), false), (format!("eyJ{}", "a1B2".repeat(50)), true)] {
        let window = Segment::prose(Kind::Response, Age::Window, format!("{lead}{end}"));
        let outcomes =
            judge("patterns: {secrets: block}", Phase::Response, vec![window]).await.ruling.unwrap();
        let holds =
            matches!(outcomes.of(0), Outcome::Edit(edits) if edits.unfinished_from.unwrap() <= lead.len());
        assert_eq!(holds, is_held);
    }
}

#[tokio::test]
async fn a_custom_pattern_does_not_match_masks() {
    let rules = r"custom_patterns: [{name: code, regex: '[A-Z]{4}|\d{4}'}]";
    for (text, passes) in [("[CARD_7f3a1234] XXXXXXXX", true), ("[see CARD_7f3a1234]", false)] {
        assert_eq!(judge(rules, Phase::Prompt, vec![prompt(text)]).await.ruling.is_ok(), passes, "{text}");
    }
}

#[tokio::test]
async fn a_custom_pattern_that_would_take_quadratic_time_is_stopped() {
    let rules = "custom_patterns: [{name: slow, regex: 'a.*z|a', action: mask}]";
    let result = judge(rules, Phase::Prompt, vec![prompt(&"a".repeat(150_000))]).await;
    assert_eq!(result.ruling.unwrap_err().code, Code::TooLarge);
}

#[tokio::test]
async fn a_weak_password_is_not_masked_inside_names_or_definitions() {
    let segments = vec![
        prompt("postgres://app:postgres@db"),
        prompt("Is it postgres? See /var/lib/postgresql."),
        of_tool(Kind::ToolDefinition, Age::History, (0, "query"), "Asks postgres."),
    ];
    let result = judge("patterns: {secrets: mask}, masks: reversible", Phase::Prompt, segments).await;
    let outcomes = result.ruling.unwrap();
    assert_eq!((outcomes.mask(1).len(), &outcomes.mask(1)[0]), (1, &(6..14)));
    assert_eq!(outcomes.of(2), &Outcome::Pass);
}

#[tokio::test]
async fn a_signed_url_is_left_only_where_the_provider_fetches_it() {
    let url = format!("https://files.example/a.png?X-Amz-Credential=AKIA{}%2F1", "Q7".repeat(8));
    let segments = vec![Segment { prose: false, ..prompt(&url) }, prompt(&url)];
    let outcomes = judge("patterns: {secrets: mask}", Phase::Prompt, segments).await.ruling.unwrap();
    assert!(outcomes.mask(0).is_empty() && !outcomes.mask(1).is_empty());
}

#[tokio::test]
async fn a_built_in_tool_has_one_name_for_its_definition_and_its_calls() {
    for (rules, passes) in [("deny: [shell]", false), ("allow: [shell]", true), ("allow: [read]", false)] {
        let call = of_tool(Kind::ToolCall, Age::Newest, (0, "shell_call"), "ls");
        let result = judge(&format!("tools: {{{rules}}}"), Phase::Response, vec![call]).await;
        assert_eq!(result.ruling.is_ok(), passes, "{rules}");
    }
}
