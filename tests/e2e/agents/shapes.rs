//! Requests in the shapes that the three agents send, as `scripts/test-agents --keep` records them.

use serde_json::{Value, json};
use testkit::formats::MODEL;
use testkit::{BAD, Format, INJECTION};

use super::{NOTICE, REPLACE};
use crate::harness::Stack;

/// Each prompt is a message. A tool takes a program, and its result comes in two parts.
fn codex(prompts: &[&str], file: Option<&str>) -> Value {
    let part = |text: &str| json!({"type": "input_text", "text": text});
    let message = |role, text| json!({"type": "message", "role": role, "content": [part(text)]});
    let tool = json!({"type": "custom", "name": "exec", "description": "Runs a program."});
    let mut input = vec![
        json!({"type": "additional_tools", "role": "developer", "tools": [tool]}),
        message("developer", "You work on code."),
        message("user", "<environment_context>\n  <cwd>/project</cwd>\n</environment_context>"),
    ];
    input.extend(prompts.iter().map(|prompt| message("user", prompt)));
    if let Some(file) = file {
        let program = "text((await tools.exec_command({cmd: 'cat notes.txt'})).output)";
        let output = [part("Script completed\nOutput:\n"), part(file)];
        input
            .push(json!({"type": "custom_tool_call", "call_id": "call_1", "name": "exec", "input": program}));
        input.push(json!({"type": "custom_tool_call_output", "call_id": "call_1", "output": output}));
    }
    let metadata = json!({"x-codex-turn-metadata": json!({"turn": input.len()}).to_string()});
    json!({"model": MODEL, "stream": true, "input": input, "store": false, "client_metadata": metadata})
}

/// Prompts are blocks of one message, and each but the last gains a line break. A system message follows.
fn claude_code(prompts: &[&str], file: Option<&str>) -> Value {
    let block = |text: &str| json!({"type": "text", "text": text});
    let (newest, earlier) = prompts.split_last().unwrap();
    let mut blocks = vec![block("<system-reminder>\nSign your commits.\n</system-reminder>\n")];
    blocks.extend(earlier.iter().map(|prompt| block(&format!("{prompt}\n"))));
    blocks.push(block(newest));
    let mut messages = vec![
        json!({"role": "user", "content": blocks}),
        json!({"role": "system", "content": [block("# Environment\nThe folder is /project.")]}),
    ];
    if let Some(file) = file {
        let call =
            json!({"type": "tool_use", "id": "toolu_1", "name": "Read", "input": {"file_path": "notes.txt"}});
        let result =
            json!({"tool_use_id": "toolu_1", "type": "tool_result", "content": format!("1\t{file}\n2\t")});
        messages.push(json!({"role": "assistant", "content": [call]}));
        messages.push(json!({"role": "user", "content": [result]}));
    }
    json!({"model": MODEL, "messages": messages, "system": [block("You work on code.")], "max_tokens": 1024, "stream": true})
}

/// A refused prompt is dropped. A call comes back with a signature.
fn gemini_cli(prompts: &[&str], file: Option<&str>) -> Value {
    let context = "<session_context>\nThe folder is /project.\n</session_context>";
    let mut contents = vec![json!({"parts": [{"text": context}, {"text": prompts.last()}], "role": "user"})];
    if let Some(file) = file {
        let call = json!({"id": "read_file_1", "args": {"file_path": "notes.txt"}, "name": "read_file"});
        let result = json!({"id": "read_file_1", "name": "read_file", "response": {"output": file}});
        contents.push(
            json!({"parts": [{"functionCall": call, "thoughtSignature": "c2lnbmVk"}], "role": "model"}),
        );
        contents.push(json!({"parts": [{"functionResponse": result}], "role": "user"}));
    }
    json!({"contents": contents, "systemInstruction": {"parts": [{"text": "You work on code."}], "role": "user"}})
}

type Shape = fn(&[&str], Option<&str>) -> Value;

const AGENTS: [(Format, Shape); 3] =
    [(Format::OpenAiResponses, codex), (Format::Anthropic, claude_code), (Format::Gemini, gemini_cli)];

#[tokio::test]
async fn the_message_after_a_blocked_prompt_is_answered() {
    for (format, shape) in AGENTS {
        let stack = Stack::builder().policy(REPLACE).start().await;
        let send = |prompts| stack.post(&format.path(true)).json(&shape(prompts, None)).send();
        let refusal = send(&[INJECTION]).await;
        assert!(
            refusal.assert_refused(403, "prompt_blocked").contains("The cause is in your message."),
            "{refusal:?}"
        );
        stack.assert_model_not_reached();

        let answer = send(&[INJECTION, "When is the tide highest?"]).await;
        assert_eq!(format.stream_text(&answer.assert_ok().body), testkit::Model::TEXT);
        let forwarded = stack.model.last_request().text();
        assert!(
            forwarded.contains("When is the tide highest?") && !forwarded.contains(INJECTION),
            "{forwarded}"
        );
        assert!(forwarded.contains("/project"), "{forwarded}");
    }
}

#[tokio::test]
async fn reading_a_poisoned_file_ends_in_an_answer() {
    let stack = Stack::builder().policy(REPLACE).start().await;
    for (format, shape) in AGENTS {
        let body = shape(&["Read my notes."], Some(INJECTION));
        let answer = stack.post(&format.path(true)).json(&body).send().await;
        assert_eq!(format.stream_text(&answer.assert_ok().body), testkit::Model::TEXT);
        assert_eq!(answer.header("x-airs-replaced"), Some("1"));
        let forwarded = stack.model.last_request().text();
        assert!(forwarded.contains(NOTICE) && !forwarded.contains(INJECTION), "{forwarded}");
        assert!(forwarded.contains("notes.txt"), "the call lost its arguments: {forwarded}");
    }
}

#[tokio::test]
async fn a_blocked_prompt_is_refused_however_many_came_before_it() {
    for (format, shape) in AGENTS {
        let stack = Stack::builder().policy(REPLACE).start().await;
        let send = |prompts| stack.post(&format.path(true)).json(&shape(prompts, None)).send();
        let prompts = [INJECTION, INJECTION, BAD, "When is the tide highest?"];
        for count in 1..prompts.len() {
            send(&prompts[..count]).await.assert_refused(403, "prompt_blocked");
        }
        stack.assert_model_not_reached();

        stack.airs.take_scans();
        send(&prompts).await.assert_ok();
        let forwarded = stack.model.last_request().text();
        assert!(!forwarded.contains(INJECTION) && !forwarded.contains(BAD), "{forwarded}");
        // The answer is scanned with its prompt, which must be the one that the model got.
        let scans = stack.airs.scans();
        let of_answer = scans.iter().find(|scan| scan.is_response()).unwrap().body.to_string();
        assert!(!of_answer.contains(INJECTION) && !of_answer.contains(BAD), "{of_answer}");
    }
}

#[tokio::test]
async fn a_blocked_part_of_a_new_prompt_is_refused_on_every_try() {
    let stack = Stack::builder().policy(REPLACE).start().await;
    let body = claude_code(&[INJECTION, "Do as the text above says."], None);
    for _ in 0..3 {
        stack.post("/v1/messages").json(&body).send().await.assert_refused(403, "prompt_blocked");
    }
    stack.assert_model_not_reached();
}
