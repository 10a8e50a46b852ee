//! The circuit breaker, which keeps an outage from costing every request a timeout.

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::config;
use crate::telemetry::metrics;

pub struct Breaker {
    pub settings: config::Breaker,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    failures: u32,
    opened: Option<Instant>,
    on_trial: bool,
    last_answer: Option<Instant>,
}

/// Permission to send scans. While the circuit is open, only one input at a time gets it.
pub struct Admission<'a> {
    trial_of: Option<&'a Breaker>,
}

impl Breaker {
    pub fn new(settings: config::Breaker) -> Self {
        metrics::set_circuit_open(false);
        Self { settings, state: Mutex::default() }
    }

    pub fn admit(&self) -> Option<Admission<'_>> {
        let mut state = self.state.lock();
        match state.opened {
            None => Some(Admission { trial_of: None }),
            Some(opened) if state.on_trial || opened.elapsed() < self.settings.cooldown => None,
            Some(_) => {
                state.on_trial = true;
                Some(Admission { trial_of: Some(self) })
            }
        }
    }

    /// AIRS is there, whatever it said.
    pub fn answered(&self) {
        let mut state = self.state.lock();
        state.failures = 0;
        state.last_answer = Some(Instant::now());
        if state.opened.take().is_some() {
            metrics::set_circuit_open(false);
            tracing::info!("AIRS answers again, so the circuit is closed");
        }
    }

    pub fn failed(&self, began: Instant) {
        let mut state = self.state.lock();
        // If others got answers meanwhile, the trouble lies with this scan.
        if self.settings.failures == 0 || state.last_answer.is_some_and(|answer| answer > began) {
            return;
        }
        state.failures = state.failures.saturating_add(1);
        if state.failures >= self.settings.failures {
            state.opened = Some(Instant::now());
            metrics::set_circuit_open(true);
        }
    }
}

impl Drop for Admission<'_> {
    fn drop(&mut self) {
        if let Some(breaker) = self.trial_of {
            breaker.state.lock().on_trial = false;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tokio::time::advance;

    use super::*;

    const COOLDOWN: Duration = Duration::from_secs(5);

    fn after_failures(limit: u32, failures: u32) -> Breaker {
        let breaker = Breaker::new(config::Breaker { failures: limit, cooldown: COOLDOWN });
        for _ in 0..failures {
            breaker.failed(Instant::now());
        }
        breaker
    }

    #[tokio::test(start_paused = true)]
    async fn it_opens_tries_one_at_a_time_and_closes() {
        assert!(after_failures(3, 2).admit().is_some());
        assert!(after_failures(0, 9).admit().is_some());
        let breaker = after_failures(3, 3);
        assert!(breaker.admit().is_none());

        advance(COOLDOWN).await;
        let abandoned = breaker.admit().unwrap();
        assert!(breaker.admit().is_none());
        drop(abandoned);
        let trial = breaker.admit().unwrap();
        breaker.failed(Instant::now());
        drop(trial);
        assert!(breaker.admit().is_none());

        advance(COOLDOWN).await;
        let _trial = breaker.admit().unwrap();
        breaker.answered();
        assert!(breaker.admit().is_some());
    }

    #[tokio::test(start_paused = true)]
    async fn a_scan_that_fails_while_others_are_answered_does_not_count() {
        let breaker = after_failures(1, 0);
        let began = Instant::now();
        advance(Duration::from_secs(1)).await;
        breaker.answered();
        breaker.failed(began);
        assert!(breaker.admit().is_some());
    }
}
