//! A reply that the client gets only as the hold releases it: when its head may go, and its signs of life.

use std::time::Instant;

use super::held_reply::HeldReply;
use super::hold::{Release, Released};
use super::relay::Relay;
use crate::config::Windows;

pub struct GuardedReply {
    pub relay: Relay,
    pub held: HeldReply,
    /// A compressed reply as it came, kept for as long as it may still leave that way.
    pub compressed: Option<Vec<u8>>,
    /// Whether the reply's head has nothing left to wait for.
    pub head_may_leave: bool,
}

impl GuardedReply {
    pub fn new(relay: Relay, held: HeldReply, head_may_leave: bool) -> Self {
        let keeps_compressed = held.is_compressed() && relay.is_duplex() && !held.flows();
        Self { relay, held, compressed: keeps_compressed.then(Vec::new), head_may_leave }
    }

    pub fn deadline(&self, windows: &Windows) -> Option<Instant> {
        self.held.hold.deadline().into_iter().chain(self.silence_ends(windows)).min()
    }

    /// What a running stream has to send now: what was released, a sign of life, or nothing but the head.
    pub fn take_next_chunk(&mut self, windows: &Windows, now: Instant) -> Option<Released> {
        if !self.held.flows() || !self.relay.is_duplex() {
            return None;
        }
        let is_overdue = self.silence_ends(windows).is_some_and(|end| end <= now);
        let hold = &mut self.held.hold;
        self.head_may_leave |= is_overdue || hold.release == Release::Messages && hold.frames_released > 0;
        if !self.head_may_leave {
            return None;
        }
        let mut chunk = std::mem::take(&mut hold.released);
        if chunk.is_empty() && self.relay.is_committed() {
            if !is_overdue {
                return None;
            }
            chunk = Released::own(self.held.keep_alive()?);
        }
        self.compressed = None;
        self.relay.last_sent = now;
        // A later window may be masked, so the head has to allow for that now.
        Some(chunk.changed())
    }

    /// All that is left to send, once the hold has released its last frame.
    pub fn take_last_chunk(&mut self) -> Released {
        let rest = std::mem::take(&mut self.held.hold.released);
        match self.compressed.take() {
            Some(compressed) => rest.or_as_compressed(compressed),
            None if self.held.is_compressed() && self.relay.is_duplex() => rest.changed(),
            None => rest,
        }
    }

    /// Whether the reply is still at hand as it came, either here or in the proxy's buffer.
    pub fn is_intact(&self) -> bool {
        self.compressed.is_some() || !self.relay.is_duplex()
    }

    /// When a running stream has kept the client waiting for too long.
    fn silence_ends(&self, windows: &Windows) -> Option<Instant> {
        if !self.held.flows() || !self.relay.is_duplex() {
            return None;
        }
        if !self.relay.is_committed() {
            // With no text, no verdict is on its way for the head to wait for.
            let has_no_text = self.held.hold.is_idle();
            return if has_no_text { self.relay.last_sent.checked_add(windows.max_wait) } else { None };
        }
        if windows.keep_alive.is_zero() || self.held.keep_alive().is_none() {
            return None;
        }
        self.relay.last_sent.checked_add(windows.keep_alive)
    }
}
