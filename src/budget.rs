//! The memory budget that all exchanges share.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::refusal::{Code, Refusal};

/// One part in so many is kept for clients that hold little, so that a flood from one can't lock the others out.
const RESERVE_ONE_IN: usize = 8;

/// Counts the bytes that exchanges hold. It outlives reloads, so each lease brings its own limit.
#[derive(Debug, Default)]
pub struct Budget {
    held: AtomicUsize,
    by_client: Mutex<HashMap<u64, usize>>,
}

/// A share of the budget, returned when dropped.
#[derive(Debug)]
pub struct Lease {
    budget: Arc<Budget>,
    limit: usize,
    bytes: usize,
    holder: Holder,
}

#[derive(Clone, Copy, Debug)]
enum Holder {
    /// The service itself, which may use the whole budget.
    Service,
    /// A message that is still arriving, whose client is not known yet. It may use half of the reserve.
    Unknown,
    Client(u64),
}

impl Budget {
    pub fn lease(self: &Arc<Self>, limit: usize) -> Lease {
        Lease { budget: Arc::clone(self), limit, bytes: 0, holder: Holder::Service }
    }

    pub fn held(&self) -> usize {
        self.held.load(Relaxed)
    }

    fn take(&self, bytes: usize, limit: usize) -> Result<(), Refusal> {
        let fit = |held: usize| held.checked_add(bytes).filter(|&total| total <= limit);
        self.held.fetch_update(Relaxed, Relaxed, fit).map(drop).map_err(|_| Code::Overloaded.into())
    }
}

impl Lease {
    /// An empty share of the same budget, which counts towards what this client holds.
    pub(crate) fn for_client(&self, client: u64) -> Self {
        self.empty(Holder::Client(client))
    }

    /// An empty share of the same budget, for bytes that can't be charged to a client yet.
    pub(crate) fn for_unknown_client(&self) -> Self {
        self.empty(Holder::Unknown)
    }

    /// Sets the share to `bytes`. Shrinking always works.
    pub fn resize(&mut self, bytes: usize) -> Result<(), Refusal> {
        if bytes > self.bytes {
            self.take(bytes - self.bytes)?;
        } else if bytes < self.bytes {
            self.give_back(self.bytes - bytes);
        }
        self.bytes = bytes;
        Ok(())
    }

    pub fn grow(&mut self, bytes: usize) -> Result<(), Refusal> {
        self.resize(self.bytes.saturating_add(bytes))
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// An empty share of the same budget.
    pub fn sibling(&self) -> Self {
        self.empty(self.holder)
    }

    fn empty(&self, holder: Holder) -> Self {
        Self { budget: Arc::clone(&self.budget), limit: self.limit, bytes: 0, holder }
    }

    fn take(&self, more: usize) -> Result<(), Refusal> {
        let reserve = self.limit / RESERVE_ONE_IN;
        match self.holder {
            Holder::Service => self.budget.take(more, self.limit),
            Holder::Unknown => self.budget.take(more, self.limit - reserve / 2),
            Holder::Client(client) => {
                let mut by_client = self.budget.by_client.lock();
                // One large body is no flood, so only the client's other shares count against it.
                let holds_much = by_client.get(&client).is_some_and(|held| held - self.bytes > reserve / 2);
                self.budget.take(more, if holds_much { self.limit - reserve } else { self.limit })?;
                *by_client.entry(client).or_default() += more;
                Ok(())
            }
        }
    }

    fn give_back(&self, bytes: usize) {
        self.budget.held.fetch_sub(bytes, Relaxed);
        let Holder::Client(client) = self.holder else { return };
        let mut by_client = self.budget.by_client.lock();
        match by_client.get_mut(&client) {
            Some(held) if *held > bytes => *held -= bytes,
            _ => drop(by_client.remove(&client)),
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if self.bytes > 0 {
            self.give_back(self.bytes);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn leases_share_one_limit_and_give_their_bytes_back() {
        let budget = Arc::new(Budget::default());
        let mut first = budget.lease(100);
        let mut second = first.sibling();
        first.resize(70).unwrap();
        assert_eq!(second.resize(31).unwrap_err().code, Code::Overloaded);
        first.resize(60).unwrap();
        second.resize(40).unwrap();
        drop(first);
        assert_eq!(budget.held(), 40);
    }

    #[test]
    fn a_flood_leaves_room_for_other_clients_and_one_large_body_may_take_all() {
        let budget = Arc::new(Budget::default());
        let take = |client, bytes| {
            let mut lease = budget.lease(800).for_client(client);
            lease.resize(bytes).ok().map(|()| lease)
        };
        let flood: Vec<_> = std::iter::from_fn(|| take(1, 10)).collect();
        assert_eq!(budget.held(), 700);
        assert!(take(2, 100).is_some() && take(2, 101).is_none());
        drop(flood);
        assert!(take(1, 800).is_some());
        assert!(budget.held() == 0 && budget.by_client.lock().is_empty());
    }
}
