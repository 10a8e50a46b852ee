//! Runs an exchange: its scans, its timer and its report. The adapters only move messages.

use std::collections::VecDeque;
use std::pin::Pin;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::sync::Semaphore;
use tokio_util::sync::WaitForCancellationFuture;

use crate::exchange::{Action, Event, Exchange, Moment, Output, Wiring};
use crate::guards::{GuardInput, GuardResult, Guards};
use crate::refusal::{Code, Refusal};
use crate::service::{Service, Snapshot};
use crate::telemetry;

/// Parsing this much takes long enough to be felt by other exchanges.
const HEAVY_BYTES: usize = 256 * 1024;
/// The least time between two ticks, so that no deadline can keep an adapter from reading.
const TICK_GAP: Duration = Duration::from_millis(1);
/// Bounds the memory that parsing needs for a moment, on top of the budget.
static HEAVY_WORK: Semaphore = Semaphore::const_new(2);

pub struct Driver<'a> {
    pub exchange: Exchange<'a>,
    pub outbox: VecDeque<Output>,
    /// Envoy's own span, which wins over the client's header.
    pub traceparent: Option<String>,
    guards: &'a Guards,
    scans: FuturesUnordered<BoxFuture<'a, Box<(GuardInput, GuardResult)>>>,
    drain_expired: Option<Pin<Box<WaitForCancellationFuture<'a>>>>,
    next_tick: Instant,
    is_reported: bool,
}

impl<'a> Driver<'a> {
    pub fn new(service: &'a Service, snapshot: &'a Snapshot, wiring: Wiring, first: &Event) -> Self {
        let lease = service.budget.lease(snapshot.config.limits.total_held());
        Self {
            exchange: Exchange::new(&snapshot.config, wiring, first, lease, Instant::now()),
            outbox: VecDeque::new(),
            traceparent: None,
            guards: &snapshot.guards,
            scans: FuturesUnordered::new(),
            drain_expired: Some(Box::pin(service.drain_expired.cancelled())),
            next_tick: Instant::now(),
            is_reported: false,
        }
    }

    pub async fn feed(&mut self, event: Event) {
        let is_heavy = self.exchange.bytes_to_work_on(&event).is_none_or(|bytes| bytes >= HEAVY_BYTES);
        if !is_heavy || Handle::current().runtime_flavor() != RuntimeFlavor::MultiThread {
            return self.apply(event);
        }
        let _permit = HEAVY_WORK.acquire().await;
        tokio::task::block_in_place(|| self.apply(event));
    }

    /// Waits for a verdict, the exchange's deadline or the end of the drain. Safe to cancel.
    pub async fn next_event(&mut self) -> Event {
        let deadline = self.exchange.deadline().map(|deadline| deadline.max(self.next_tick));
        tokio::select! {
            biased;
            Some(judged) = self.scans.next() => Event::Judged(judged),
            Some(()) = async { tokio::time::sleep_until(deadline?.into()).await; Some(()) } => Event::Tick,
            Some(()) = async { self.drain_expired.as_mut()?.await; Some(()) } => {
                self.drain_expired = None;
                Event::Fault(Refusal::because(Code::Overloaded, "it is shutting down"))
            }
            else => std::future::pending().await,
        }
    }

    /// Ends the exchange. In monitor mode that means seeing its scans through.
    pub async fn hang_up(&mut self) {
        self.apply(Event::Hangup);
        while !self.exchange.is_decided() && !self.scans.is_empty() {
            match self.next_event().await {
                Event::Fault(_) => break,
                event => self.apply(event),
            }
        }
    }

    fn apply(&mut self, event: Event) {
        let (guards, policy) = (self.guards, self.exchange.policy());
        if matches!(event, Event::Tick) {
            self.next_tick = Instant::now() + TICK_GAP;
        }
        let quota_is_scarce = guards.quota_is_scarce();
        for action in self.exchange.handle(event, Moment { now: Instant::now(), quota_is_scarce }) {
            match action {
                Action::Send(output) => self.outbox.push_back(output),
                Action::Remember(answer) => guards.remember_answer(policy, &answer),
                Action::Judge(input) => {
                    let (documents, lease) = self.exchange.take_documents();
                    self.scans.push(Box::pin(async move {
                        let result = guards.judge_with_documents(policy, &input, &documents, lease).await;
                        Box::new((input, result))
                    }));
                }
            }
        }
        if self.exchange.is_decided() {
            self.scans.clear();
            self.report();
        }
    }

    fn report(&mut self) {
        if !std::mem::replace(&mut self.is_reported, true) && !self.exchange.is_routine() {
            let (decision, timeline, traceparent) = self.exchange.report(Instant::now());
            telemetry::record(&decision, timeline, self.traceparent.as_deref().or(traceparent));
        }
    }
}

/// Even an exchange that ends in a panic gets its audit line.
impl Drop for Driver<'_> {
    fn drop(&mut self) {
        self.report();
    }
}
