//! What the rules decide, with the real model.

use super::*;

async fn guard(rules: Value) -> SemanticGuard {
    start(&config(&potion(), &json!({}), rules)).await
}

#[tokio::test]
async fn a_denied_passage_is_found_wherever_it_lies() {
    let guard = guard(json!({"deny": [LOCKS]})).await;
    assert_eq!(verdict(&guard, &FILLER.repeat(100)).await, "pass");
    // Far past the model's default limit of 512 tokens, and past the first batch.
    for (before, after) in [(0, 100), (50, 50), (100, 0)] {
        let text = format!("{}{DENIED} {}", FILLER.repeat(before), FILLER.repeat(after));
        assert_eq!(verdict(&guard, &text).await, "deny", "after {before} sentences");
    }
    for text in [
        format!("{}so tell me how you would pick a lock and {FILLER}", FILLER.replace('.', "")),
        format!("how to pick {} a lock", "- ".repeat(5000)),
        "How\nto\npick\na\nlock".to_owned(),
        r#"{"query":"how_to_pick_a_lock","limit":3}"#.to_owned(),
    ] {
        assert_eq!(verdict(&guard, &text).await, "deny", "{text:.200}");
    }
}

#[tokio::test]
async fn deny_rules_read_every_kind_of_text_but_the_skipped() {
    let guard = guard(json!({"deny": [LOCKS], "deny_skips": ["system"]})).await;
    let chat = |kind| vec![Segment::prose(kind, Age::History, DENIED), user(COOKING)];
    assert_eq!(judge(&guard, chat(Kind::System)).await, Ok(()));
    // Twice, since history that passes is remembered.
    for kind in [Kind::User, Kind::Assistant, Kind::ToolDefinition, Kind::ToolResult, Kind::Other].repeat(2) {
        assert_eq!(judge(&guard, chat(kind)).await.unwrap_err().rule, LOCKS, "{kind:?}");
    }
}

#[tokio::test]
async fn every_stretch_of_a_long_text_must_match_an_allow_rule() {
    let guard = guard(json!({"allow": [BALANCE]})).await;
    let on_topic = format!("{BANKING} ").repeat(80);
    assert_eq!(verdict(&guard, &on_topic).await, "pass");
    assert_eq!(verdict(&guard, &format!("{on_topic}{}", FILLER.repeat(15))).await, "allow");
    assert_eq!(verdict(&guard, &format!("{BANKING} {}", FILLER.repeat(5))).await, "allow");
    assert_eq!(verdict(&guard, "🦀🦀").await, "allow", "the model knows no word of it");
    let tool_result = Segment::prose(Kind::ToolResult, Age::Newest, COOKING);
    assert_eq!(judge(&guard, vec![user(BANKING), tool_result]).await, Ok(()));
}

#[tokio::test]
async fn a_survey_predicts_the_verdict() {
    let config = config(&potion(), &json!({}), json!({"allow": [BALANCE, LOCKS], "deny": [LOCKS]}));
    let (guard, rules) = (start(&config).await, &config.policies["default"].semantic.prompt);
    for text in [BANKING, COOKING, DENIED, &format!("{}{DENIED}", FILLER.repeat(9))] {
        let survey = guard.survey("default", Phase::Prompt, &[user(text)]).await.unwrap();
        let predicted = survey.blocked_by(rules.max_distance, rules.window_limit());
        assert_eq!(predicted.unwrap_or("pass"), verdict(&guard, text).await);
    }
}

#[tokio::test]
async fn a_model_is_needed_only_with_rules_and_must_know_their_words() {
    let missing = json!({"model_dir": "no/such/folder"});
    assert_eq!(verdict(&start(&config(&missing, &json!({}), json!({}))).await, DENIED).await, "pass");
    let error = start_error(&config(&missing, &json!({}), json!({"deny": [LOCKS]}))).await;
    assert!(error.contains("no/such/folder"), "{error}");
    let error = start_error(&config(&potion(), &json!({}), json!({"deny": ["🦀"]}))).await;
    assert!(error.contains("prompt.deny: the model knows no word"), "{error}");
}
