//! Properties of streams, over formats, chunk borders, match positions and the timing of verdicts.

use std::sync::Arc;
use std::time::{Duration, Instant};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use testkit::Format;
use testkit::formats::{deltas, prose};

use super::*;
use crate::budget::Budget;
use crate::config::Windows;
use crate::guards::{Evidence, GuardResult, Outcomes};

/// Characters of every UTF-8 length but one byte, which no other text has.
const MATCH_CHARACTERS: [char; 3] = ['ж', '禁', '🙅'];

#[derive(Clone, Debug)]
struct Case {
    format: Format,
    before: usize,
    after: usize,
    matched: String,
    delta_characters: usize,
    chunk_bytes: Vec<usize>,
    /// How many chunks arrive while one scan runs.
    scan_lag: usize,
    chunk_gap: Duration,
    line_end: &'static str,
}

#[derive(Clone, Copy, PartialEq)]
enum Scanner {
    Allows,
    Blocks,
    Masks,
}

fn cases() -> impl Strategy<Value = Case> {
    let length = prop_oneof![1..=128_usize, Just(128)];
    let text = (0..900_usize, 0..400_usize, length, prop_oneof![1..12_usize, 12..300_usize]);
    let timing =
        (prop::collection::vec(prop_oneof![1..8_usize, 8..600_usize], 1..8), 0..12_usize, 0..400_u64);
    let wire = (prop::sample::select(&Format::ALL[..]), prop::sample::select(&["\n", "\r\n", "\r"][..]));
    (wire, text, timing).prop_map(|((format, line_end), text, (chunk_bytes, scan_lag, gap))| Case {
        format,
        before: text.0,
        after: text.1,
        matched: MATCH_CHARACTERS.iter().cycle().take(text.2).collect(),
        delta_characters: text.3,
        chunk_bytes,
        scan_lag,
        chunk_gap: Duration::from_millis(gap),
        line_end,
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(4), failure_persistence: None, ..ProptestConfig::with_cases(300) })]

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
        let policy = Policy {
            windows: Windows { keep_alive: Duration::ZERO, ..Windows::default() },
            ..Policy::default()
        };
        let config =
            Config { policies: [("default".to_owned(), Arc::new(policy))].into(), ..Config::default() };
        let mut input = self.input();
        let wiring = Wiring::Processor { request: BodyMode::Buffered, reply: BodyMode::FullDuplex };
        let (mut now, lease) = (Instant::now(), Arc::new(Budget::default()).lease(usize::MAX));
        let mut exchange = Exchange::new(&config, wiring, input.front()?, lease, now);
        let (mut received, mut scan, mut lag) = (Vec::new(), None, 0);
        while !exchange.is_answered() {
            let is_due = exchange.deadline().is_some_and(|deadline| deadline <= now);
            let event = match scan.take_if(|_| lag >= self.scan_lag || input.is_empty()) {
                Some(input) => self.judge(input, scanner),
                None if is_due => Event::Tick,
                None => {
                    (now, lag) = (now + self.chunk_gap, lag + 1);
                    input.pop_front().expect("the exchange waits for nothing")
                }
            };
            let is_tick = matches!(event, Event::Tick);
            for action in exchange.handle(event, Moment { now, quota_is_scarce: false }) {
                match action {
                    Action::Judge(input) => (scan, lag) = (Some(input), 0),
                    Action::Send(Output::ReplyChunk { bytes, .. }) => received.extend(bytes),
                    Action::Send(Output::Refuse(_)) => return None,
                    _ => {}
                }
            }
            assert!(!is_tick || exchange.deadline().is_none_or(|deadline| deadline > now));
        }
        Some(received)
    }

    fn input(&self) -> std::collections::VecDeque<Event> {
        let request = Headers::of(&[(":method", "GET"), (":path", &self.format.path(true))]);
        let reply = Headers::of(&[(":status", "200"), ("content-type", self.format.stream_content_type())]);
        let mut input = vec![
            Event::RequestHead(Box::new(RequestHead { headers: request, ..RequestHead::default() })),
            Event::ReplyHead(ReplyHead { headers: reply, has_body: true, is_local: Some(false) }),
        ];
        let stream = self.stream(&self.matched);
        let mut rest = &stream[..];
        for &size in self.chunk_bytes.iter().cycle() {
            let Some(chunk) = rest.split_off(..size) else { break };
            input.push(Event::ReplyBody { bytes: chunk.to_vec(), end: false });
        }
        input.push(Event::ReplyBody { bytes: rest.to_vec(), end: true });
        input.into()
    }

    /// Like a real detector, it notices the match only when it sees all of it.
    fn judge(&self, input: GuardInput, scanner: Scanner) -> Event {
        let find = |segment: &Segment| segment.text.find(&self.matched).map(|at| at..at + self.matched.len());
        let masks: Vec<Vec<_>> =
            input.segments.iter().map(|segment| find(segment).into_iter().collect()).collect();
        let ruling = match scanner {
            Scanner::Blocks if masks.iter().any(|mask| !mask.is_empty()) => Err(Code::ResponseBlocked.into()),
            Scanner::Masks => Ok(Outcomes::for_test(masks)),
            _ => Ok(Outcomes::for_test(Vec::new())),
        };
        Event::Judged(Box::new((input, GuardResult { ruling, evidence: Evidence::default() })))
    }
}
