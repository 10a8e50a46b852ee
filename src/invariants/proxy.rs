//! Plays Envoy and the guards to one exchange, and holds it to Envoy's rules.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use super::{FORBIDDEN, SECRET, find};
use crate::budget::Budget;
use crate::config::Config;
use crate::exchange::{Action, BodyMode, Event, Exchange, Moment, Output, Wiring};
use crate::guards::{Evidence, GuardInput, GuardResult, Outcomes};
use crate::refusal::Code;
use crate::telemetry::Decision;

pub struct Script {
    pub reply_mode: BodyMode,
    /// What Envoy has to send, in order.
    pub events: VecDeque<Event>,
    /// How many events a verdict lets go by.
    pub verdict_lag: usize,
    /// Time jumps to the exchange's deadline after every so many steps.
    pub tick_every: usize,
    /// The scan, counted from 1, that gets no verdict.
    pub failing_scan: usize,
}

/// What came out on either side.
#[derive(Default)]
pub struct Traffic {
    pub to_upstream: Option<Vec<u8>>,
    pub to_client: Vec<u8>,
    pub is_still_encoded: bool,
    pub is_delivered: bool,
    pub decision: Decision,
}

#[derive(Default)]
struct Proxy {
    traffic: Traffic,
    /// A buffered body, which goes on unless its answer replaces it.
    buffered: Vec<u8>,
    awaits_answer: bool,
    has_reply_head: bool,
    has_ended: bool,
}

pub fn run(config: &Config, mut script: Script) -> Traffic {
    let budget = Arc::new(Budget::default());
    let (mut now, lease) = (Instant::now(), budget.lease(config.limits.total_held()));
    let wiring = Wiring::Processor { request: BodyMode::Buffered, reply: script.reply_mode };
    let mut exchange = Exchange::new(config, wiring, &script.events[0], lease, now);
    let (mut proxy, mut scans, mut scan_count) = (Proxy::default(), VecDeque::new(), 0);
    let most_steps = 1000 + 100 * script.events.len();
    for step in 1.. {
        assert!(step < most_steps, "the exchange never comes to rest");
        let can_send = !proxy.has_ended
            && !proxy.awaits_answer
            && script.events.front().is_some_and(|event| exchange.accepts(event));
        if step % script.tick_every == 0 {
            now = now.max(exchange.deadline().unwrap_or(now));
        }
        // Like the real driver, it ticks whenever the deadline has come, before it reads anything.
        let is_tick = exchange.deadline().is_some_and(|deadline| deadline <= now);
        let event = if is_tick {
            Event::Tick
        } else if let Some((_, input)) = scans.pop_front_if(|(due, _)| *due <= step || !can_send) {
            scan_count += 1;
            let result = judge(&input, scan_count == script.failing_scan);
            Event::Judged(Box::new((input, result)))
        } else if let Some(event) = script.events.pop_front_if(|_| can_send) {
            proxy.note(&event, script.reply_mode);
            event
        } else {
            break;
        };
        for action in exchange.handle(event, Moment { now, quota_is_scarce: false }) {
            match action {
                Action::Judge(input) => scans.push_back((step + script.verdict_lag, input)),
                Action::Send(output) => proxy.take(output),
                Action::Remember(answer) => assert!(!answer.contains(FORBIDDEN) && !answer.contains(SECRET)),
            }
        }
        assert!(
            !is_tick || exchange.deadline().is_none_or(|next| next > now),
            "a tick left its deadline due"
        );
    }
    assert!(proxy.has_ended && exchange.is_decided(), "the exchange hangs");
    (proxy.traffic.is_delivered, proxy.traffic.decision) = (exchange.is_delivered(), exchange.report(now).0);
    drop(exchange);
    assert_eq!(budget.held(), 0);
    proxy.traffic
}

fn judge(input: &GuardInput, fails: bool) -> GuardResult {
    let texts = || input.segments.iter().map(|segment| &segment.text);
    let ruling = if fails {
        Err(Code::ScannerUnavailable.into())
    } else if texts().any(|text| text.contains(FORBIDDEN)) {
        Err(input.phase.blocked().into())
    } else {
        Ok(Outcomes::for_test(texts().map(|text| find(text, SECRET)).collect()))
    };
    GuardResult { ruling, evidence: Evidence::default() }
}

impl Proxy {
    fn note(&mut self, event: &Event, reply_mode: BodyMode) {
        let is_reply = matches!(event, Event::ReplyHead(_) | Event::ReplyBody { .. } | Event::ReplyTrailers);
        self.awaits_answer = !(is_reply && reply_mode == BodyMode::FullDuplex);
        match event {
            Event::RequestBody(bytes) | Event::ReplyBody { bytes, .. } => self.buffered.clone_from(bytes),
            Event::ReplyHead(head) => {
                self.traffic.is_still_encoded = !head.headers.get("content-encoding").is_empty();
            }
            _ => {}
        }
    }

    fn take(&mut self, output: Output) {
        assert!(!self.has_ended, "{output:?} after the end");
        self.awaits_answer = false;
        let traffic = &mut self.traffic;
        if let Output::ReplyHead(edits) | Output::ReplyBody(_, edits) = &output {
            traffic.is_still_encoded &= !edits.remove.iter().any(|name| name == "content-encoding");
        }
        match output {
            Output::RequestHead(_) | Output::RequestTrailers => {}
            Output::RequestBody(body, _) => traffic.to_upstream = body.or(Some(self.buffered.clone())),
            Output::ReplyHead(_) => assert!(!std::mem::replace(&mut self.has_reply_head, true)),
            Output::ReplyBody(body, _) => {
                (traffic.to_client, self.has_ended) = (body.unwrap_or(self.buffered.clone()), true);
            }
            Output::ReplyChunk { bytes, end } => {
                assert!(self.has_reply_head, "a chunk before the head");
                traffic.to_client.extend(bytes);
                self.has_ended = end;
            }
            Output::Refuse(local_reply) => {
                assert!(crate::json::is_valid(&local_reply.body));
                assert!(traffic.to_client.is_empty(), "a status after the body began");
                self.has_ended = true;
            }
            Output::ReplyTrailers | Output::Abort => self.has_ended = true,
            Output::Bypass => panic!("no request here asks for a tunnel"),
        }
    }
}
