//! Properties of streams, over formats, chunk borders, match positions and the timing of verdicts.

use testkit::Format;
use testkit::formats::{deltas, prose};

use super::*;

/// Characters of every UTF-8 length but one byte, which no other text has.
const MATCH_CHARACTERS: [char; 3] = ['ж', '禁', '🙅'];

#[derive(Clone, Debug)]
struct Case {
    format: Format,
    before: usize,
    after: usize,
    matched: String,
    delta_characters: usize,
    timing: Timing,
    line_end: &'static str,
}

fn cases() -> impl Strategy<Value = Case> {
    let length = prop_oneof![1..=128_usize, Just(128)];
    let text = (0..900_usize, 0..400_usize, length, prop_oneof![1..12_usize, 12..300_usize]);
    let wire = (prop::sample::select(&Format::ALL[..]), prop::sample::select(&["\n", "\r\n", "\r"][..]));
    (wire, text, timings(400)).prop_map(|((format, line_end), text, timing)| Case {
        format,
        before: text.0,
        after: text.1,
        matched: MATCH_CHARACTERS.iter().cycle().take(text.2).collect(),
        delta_characters: text.3,
        timing,
        line_end,
    })
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn a_clean_stream_comes_out_byte_for_byte(case in cases()) {
        prop_assert!(case.run(Scanner::Allows) == Some(case.stream(&case.matched)));
    }

    #[test]
    fn no_character_of_a_blocked_match_gets_out(case in cases()) {
        if let Some(received) = case.run(Scanner::Blocks) {
            let events = case.events_in(&received);
            prop_assert!(events.contains("response_blocked"));
            prop_assert!(!events.contains(MATCH_CHARACTERS) && !String::from_utf8_lossy(&received).contains(['禁', '🙅']));
        }
    }

    #[test]
    fn a_mask_changes_the_match_and_nothing_else(case in cases()) {
        let expected = case.stream(&"X".repeat(case.matched.chars().count()));
        let received = case.run(Scanner::Masks).unwrap_or_default();
        prop_assert_eq!(case.events_in(&received), case.events_in(&expected));
    }
}

impl Case {
    fn is_sse(&self) -> bool {
        self.format.stream_content_type().starts_with("text/")
    }

    fn stream(&self, matched: &str) -> Vec<u8> {
        let text = format!("é{}{matched}{}", prose(self.before), prose(self.after));
        let bytes = self.format.events(&deltas(&text, self.delta_characters)).concat();
        if !self.is_sse() {
            return bytes;
        }
        String::from_utf8_lossy(&bytes).replace("\r\n", "\n").replace('\n', self.line_end).into_bytes()
    }

    fn events_in(&self, stream: &[u8]) -> String {
        let lines = stream.iter().map(|&byte| if byte == b'\r' && self.is_sse() { b'\n' } else { byte });
        let mut events = self.format.parse_stream(&lines.collect::<Vec<_>>());
        // Ollama's token ids are a copy of the text, which a mask removes.
        events.iter_mut().filter_map(|event| event.get_mut("context")).for_each(|ids| drop(ids.take()));
        serde_json::Value::from(events).to_string()
    }

    /// The body that the client gets, or `None` if it gets a refusal instead.
    fn run(&self, scanner: Scanner) -> Option<Vec<u8>> {
        let script = Script {
            policy: "windows: {keep_alive: 0s}",
            path: &self.format.path(true),
            request: None,
            content_type: self.format.stream_content_type(),
            scanner,
            matched: &self.matched,
            timing: &self.timing,
        };
        script.run(|_| self.stream(&self.matched)).to_client
    }
}
