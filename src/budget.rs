//! The memory budget that all exchanges share.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::refusal::{Code, Refusal};

/// Counts the bytes that exchanges hold. It outlives reloads, so each lease brings its own limit.
#[derive(Debug, Default)]
pub struct Budget {
    held: AtomicUsize,
}

/// A share of the budget, returned when dropped.
#[derive(Debug)]
pub struct Lease {
    budget: Arc<Budget>,
    limit: usize,
    bytes: usize,
}

impl Budget {
    pub fn lease(self: &Arc<Self>, limit: usize) -> Lease {
        Lease { budget: Arc::clone(self), limit, bytes: 0 }
    }

    pub fn held(&self) -> usize {
        self.held.load(Relaxed)
    }
}

impl Lease {
    /// Sets the share to `bytes`. Shrinking always works.
    pub fn resize(&mut self, bytes: usize) -> Result<(), Refusal> {
        if let Some(more) = bytes.checked_sub(self.bytes).filter(|&more| more > 0) {
            let fit = |held: usize| held.checked_add(more).filter(|&total| total <= self.limit);
            self.budget.held.fetch_update(Relaxed, Relaxed, fit).map_err(|_| Code::Overloaded)?;
        } else {
            self.budget.held.fetch_sub(self.bytes - bytes, Relaxed);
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
        self.budget.lease(self.limit)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.budget.held.fetch_sub(self.bytes, Relaxed);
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
}
