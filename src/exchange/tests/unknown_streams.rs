//! Any text, cut into any tokens, in any of these event shapes, is judged whole and billed about once.

use serde_json::{Value, json};
use testkit::formats::prose;

use super::*;

/// It has tokens that repeat, and tokens that begin with the one before them.
const MATCHED: &str = "4411 1111 1111 1111 ж🙅";

#[derive(Clone, Copy, Debug)]
enum Shape {
    Plain,
    Numbered,
    TextSoFar,
    AmongLabels,
    TwoChoices,
    WithClosingCopy,
    BetweenStatusNotes,
    BetweenTypedNotes,
    ConversationSoFar,
}

#[derive(Clone, Debug)]
struct Case {
    shape: Shape,
    before: usize,
    token_sizes: Vec<usize>,
    is_sse: bool,
    timing: Timing,
}

fn cases() -> impl Strategy<Value = Case> {
    use Shape::*;
    let shapes = [
        Plain,
        Numbered,
        TextSoFar,
        AmongLabels,
        TwoChoices,
        WithClosingCopy,
        BetweenStatusNotes,
        BetweenTypedNotes,
        ConversationSoFar,
    ];
    let token_sizes = prop::collection::vec(prop_oneof![1..7_usize, 5..40_usize], 1..5);
    let before = prop_oneof![Just(0), 0..900_usize];
    (prop::sample::select(shapes.to_vec()), before, token_sizes, any::<bool>(), timings(2)).prop_map(
        |(shape, before, token_sizes, is_sse, timing)| Case { shape, before, token_sizes, is_sse, timing },
    )
}

proptest! {
    #![proptest_config(seeded(100))]

    #[test]
    fn a_clean_stream_is_unchanged_and_billed_about_once(case in cases()) {
        let traffic = case.run(Scanner::Allows);
        prop_assert!(traffic.to_client == Some(case.stream(MATCHED)));
        let choices = if matches!(case.shape, Shape::TwoChoices) { 2 } else { 1 };
        let written = choices * case.text(MATCHED).chars().count();
        prop_assert!((written..written * 2).contains(&traffic.billed), "{} for {written}", traffic.billed);
    }

    #[test]
    fn no_part_of_a_blocked_match_gets_out(case in cases()) {
        if let Some(received) = case.run(Scanner::Blocks).to_client {
            let received = String::from_utf8(received).unwrap();
            prop_assert!(received.contains("response_blocked"));
            prop_assert!(prose(1000)[..case.before].starts_with(&case.answer_in(&received)));
        }
    }

    #[test]
    fn a_mask_covers_the_match_in_every_event(case in cases()) {
        let expected = case.stream(&"X".repeat(MATCHED.chars().count()));
        prop_assert_eq!(case.run(Scanner::Masks).to_client.map(String::from_utf8), Some(String::from_utf8(expected)));
    }
}

impl Case {
    fn text(&self, matched: &str) -> String {
        let text = prose(1000);
        format!("{}{matched}{}", &text[..self.before], &text[self.before..])
    }

    fn stream(&self, matched: &str) -> Vec<u8> {
        let (mut events, mut so_far) = (Vec::new(), String::new());
        for (count, token) in tokens(&self.text(matched), &self.token_sizes).into_iter().enumerate() {
            so_far += &token;
            match self.shape {
                Shape::Plain | Shape::WithClosingCopy => events.push(json!({"text": token})),
                Shape::Numbered => events.push(json!({"index": count + 1, "token": {"id": 7}, "text": token})),
                Shape::TextSoFar => events.push(json!({"text": so_far, "meta": {"id": "abc"}})),
                Shape::AmongLabels => events.push(
                    json!({"eventId": format!("e-{count}"), "type": "token", "speaker": "The assistant", "text": token}),
                ),
                Shape::TwoChoices => {
                    let other = "the other one".chars().cycle().skip(count).take(token.chars().count());
                    events.push(json!({"index": 0, "text": token}));
                    events.push(json!({"index": 1, "text": other.collect::<String>()}));
                }
                Shape::BetweenTypedNotes => {
                    events.extend((count % 9 == 8).then(|| json!({"type": "status", "text": "ok"})));
                    events.push(json!({"type": "token", "text": token}));
                }
                Shape::ConversationSoFar => events.push(
                    json!({"turns": [{"role": "user", "text": "When is high tide?"}, {"role": "bot", "text": so_far}]}),
                ),
                Shape::BetweenStatusNotes => {
                    events.extend((count % 9 == 0).then(|| json!({"note": format!("{}", count % 7)})));
                    events.push(json!({"text": token}));
                }
            }
        }
        if matches!(self.shape, Shape::WithClosingCopy) {
            events.push(json!({"generated_text": so_far}));
        }
        let framed =
            |event: &Value| if self.is_sse { format!("data: {event}\n\n") } else { format!("{event}\n") };
        events.iter().map(framed).collect::<String>().into_bytes()
    }

    /// The first choice's text, as its client would put it together.
    fn answer_in(&self, stream: &str) -> String {
        let events = stream
            .lines()
            .filter_map(|line| serde_json::from_str::<Value>(line.trim_start_matches("data:")).ok());
        let is_first_choice = |event: &Value| !matches!(self.shape, Shape::TwoChoices) || event["index"] == 0;
        let text_of = |event: Value| {
            Some(event.pointer("/turns/1/text").unwrap_or(&event["text"]).as_str()?.to_owned())
        };
        let mut texts =
            events.filter(is_first_choice).filter(|event| event["type"] != "status").filter_map(text_of);
        if matches!(self.shape, Shape::TextSoFar | Shape::ConversationSoFar) {
            texts.next_back().unwrap_or_default()
        } else {
            texts.collect()
        }
    }

    fn run(&self, scanner: Scanner) -> Traffic {
        let script = Script {
            policy: "windows: {keep_alive: 0s}",
            path: "/generate_stream",
            request: None,
            content_type: if self.is_sse { "text/event-stream" } else { "application/x-ndjson" },
            scanner,
            matched: MATCHED,
            timing: &self.timing,
        };
        script.run(|_| self.stream(MATCHED))
    }
}
