//! The patterns on labelled sentences and on recordings of real providers.

use std::fs;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;
use testkit::{Reply, tools};

use super::personal_data::AllPatterns;
use crate::harness::Stack;

#[tokio::test]
async fn labelled_values_are_found_and_other_sentences_stay_as_they_are() {
    let Some(accuracy) = AllPatterns::new().await.accuracy().await else { return };
    println!("{accuracy:?}");
    assert_eq!(accuracy.found.len(), 4);
    assert!(accuracy.found.values().all(|found| found.count * 100 >= found.of * 85), "{accuracy:?}");
    assert!(accuracy.false_alarms.count * 100 <= accuracy.false_alarms.of, "{accuracy:?}");
}

#[tokio::test]
async fn no_recorded_exchange_raises_a_false_alarm() {
    let Some(root) = tools::external_data("recorded") else { return };
    let patterns = "{secrets: block, card: block, iban: block, us_ssn: block, invisible_text: block}";
    let stack = Stack::builder().policy(&format!("{{profile: null, patterns: {patterns}}}")).start().await;
    let folders = fs::read_dir(root).unwrap().filter_map(|entry| fs::read_dir(entry.unwrap().path()).ok());
    let files: Vec<_> = folders.flatten().map(|entry| entry.unwrap().path()).collect();
    assert!(files.len() > 50);
    for file in &files {
        let recording: Value = serde_json::from_slice(&fs::read(file).unwrap()).unwrap();
        let text = |key: &str| recording[key].as_str().unwrap();
        let mut reply = text("response").as_bytes().to_vec();
        if recording["response_encoding"] == "base64" {
            reply = BASE64_STANDARD.decode(reply).unwrap();
        }
        let status = recording["status"].as_u64().unwrap() as u16;
        stack.model.script(Reply::typed(text("content_type")).status(status).chunk(reply.clone()));
        let request = &recording["request"];
        let call = stack.call(text("method"), text("path"));
        let answer = if request.is_null() { call } else { call.json(request) }.send().await;
        // Token ids are refused under any policy.
        let is_unreadable = answer.contains("token ids and tensors");
        assert!(answer.body == reply || is_unreadable, "{}: {}", file.display(), answer.text());
    }
    println!("{} exchanges", files.len());
}
