//! Seeded properties of whole exchanges, with the test in the place of Envoy and of the guards.

mod reversible;
mod unknown_streams;
mod windows;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::budget::Budget;
use crate::config::Environment;
use crate::guards::{Evidence, Outcomes};
use crate::segment::Segment;

fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        rng_seed: RngSeed::Fixed(4),
        failure_persistence: None,
        ..ProptestConfig::with_cases(cases)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Scanner {
    Allows,
    Blocks,
    Masks,
}

/// How a reply's bytes and verdicts arrive.
#[derive(Clone, Debug)]
struct Timing {
    chunk_bytes: Vec<usize>,
    /// How many chunks arrive while one scan runs.
    scan_lag: usize,
    chunk_gap: Duration,
}

fn timings(longest_gap_ms: u64) -> impl Strategy<Value = Timing> {
    let chunk_bytes = prop::collection::vec(prop_oneof![1..8_usize, 8..600_usize], 1..8);
    (chunk_bytes, 0..12_usize, 0..longest_gap_ms).prop_map(|(chunk_bytes, scan_lag, gap)| Timing {
        chunk_bytes,
        scan_lag,
        chunk_gap: Duration::from_millis(gap),
    })
}

struct Script<'a> {
    policy: &'a str,
    path: &'a str,
    request: Option<Vec<u8>>,
    content_type: &'a str,
    scanner: Scanner,
    /// Like a real detector, the scanner notices this text only when it sees all of it.
    matched: &'a str,
    timing: &'a Timing,
}

#[derive(Default)]
struct Traffic {
    to_upstream: Vec<u8>,
    /// `None` if the client got a refusal instead of the reply.
    to_client: Option<Vec<u8>>,
    /// The characters of the reply's scans.
    billed: usize,
}

impl Script<'_> {
    /// `reply` makes the upstream's answer to the request that it gets.
    fn run(&self, reply: impl FnOnce(&[u8]) -> Vec<u8>) -> Traffic {
        let config = format!("policies: {{default: {{profile: p, {}}}}}", self.policy);
        let environment = Environment::from_iter([("PANW_AI_SEC_API_KEY", "key")]);
        let config = Config::parse(&config, &environment).unwrap();
        let method = if self.request.is_some() { "POST" } else { "GET" };
        let headers = Headers::of(&[(":method", method), (":path", self.path)]);
        let head = RequestHead { headers, has_body: self.request.is_some(), ..RequestHead::default() };
        let mut events = VecDeque::from([Event::RequestHead(Box::new(head))]);
        events.extend(self.request.clone().map(Event::RequestBody));

        let wiring = Wiring::Processor { request: BodyMode::Buffered, reply: BodyMode::FullDuplex };
        let (mut now, lease) = (Instant::now(), Arc::new(Budget::default()).lease(usize::MAX));
        let mut exchange = Exchange::new(&config, wiring, &events[0], lease, now);
        let mut traffic = Traffic { to_client: Some(Vec::new()), ..Traffic::default() };
        let (mut reply, mut scan, mut lag) = (Some(reply), None, 0);
        while !exchange.is_answered() {
            // Like the real driver, it ticks whenever the deadline has come, before it reads anything.
            let is_tick = exchange.deadline().is_some_and(|deadline| deadline <= now);
            let is_verdict_due = lag >= self.timing.scan_lag || events.is_empty();
            let event = if is_tick {
                Event::Tick
            } else if is_verdict_due && let Some(input) = scan.take() {
                self.judge(input, &mut traffic)
            } else {
                if events.is_empty() {
                    events = self.reply_events(&reply.take().expect("the exchange waits for nothing")(
                        &traffic.to_upstream,
                    ));
                }
                (now, lag) = (now + self.timing.chunk_gap, lag + 1);
                events.pop_front().unwrap()
            };
            for action in exchange.handle(event, Moment { now, quota_is_scarce: false }) {
                match action {
                    Action::Judge(input) => (scan, lag) = (Some(input), 0),
                    Action::Send(Output::RequestBody(body, _)) => {
                        traffic.to_upstream = body.or(self.request.clone()).unwrap()
                    }
                    Action::Send(Output::ReplyChunk { bytes, .. }) => {
                        traffic.to_client.as_mut().unwrap().extend(bytes)
                    }
                    Action::Send(Output::Refuse(_)) => traffic.to_client = None,
                    _ => {}
                }
            }
            assert!(
                !is_tick || exchange.deadline().is_none_or(|deadline| deadline > now),
                "a tick left its deadline due"
            );
        }
        traffic
    }

    fn reply_events(&self, mut body: &[u8]) -> VecDeque<Event> {
        let headers = Headers::of(&[(":status", "200"), ("content-type", self.content_type)]);
        let mut events =
            VecDeque::from([Event::ReplyHead(ReplyHead { headers, has_body: true, is_local: Some(false) })]);
        for &size in self.timing.chunk_bytes.iter().cycle() {
            let Some(chunk) = body.split_off(..size) else { break };
            events.push_back(Event::ReplyBody { bytes: chunk.to_vec(), end: false });
        }
        events.push_back(Event::ReplyBody { bytes: body.to_vec(), end: true });
        events
    }

    fn judge(&self, input: GuardInput, traffic: &mut Traffic) -> Event {
        let find = |segment: &Segment| {
            segment.text.match_indices(self.matched).map(|(at, _)| at..at + self.matched.len()).collect()
        };
        let masks: Vec<Vec<_>> = input.segments.iter().map(find).collect();
        if input.phase == Phase::Response {
            traffic.billed +=
                input.segments.iter().map(|segment| segment.text.chars().count()).sum::<usize>();
        }
        let ruling = match self.scanner {
            Scanner::Blocks if masks.iter().any(|mask| !mask.is_empty()) => Err(input.phase.blocked().into()),
            Scanner::Masks => Ok(Outcomes::for_test(masks)),
            _ => Ok(Outcomes::for_test(Vec::new())),
        };
        Event::Judged(Box::new((input, GuardResult { ruling, evidence: Evidence::default() })))
    }
}

/// Cuts text into tokens of these numbers of characters, in turn.
fn tokens(text: &str, sizes: &[usize]) -> Vec<String> {
    let mut characters = text.chars();
    let tokens = sizes.iter().cycle().map(|&size| characters.by_ref().take(size).collect::<String>());
    tokens.take_while(|token| !token.is_empty()).collect()
}
