//! The state that every exchange shares.

use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::budget::Budget;
use crate::config::Config;
use crate::guards::Guards;

pub struct Service {
    /// Swapped whole on reload. An exchange keeps the snapshot that it began with.
    pub snapshot: ArcSwap<Snapshot>,
    pub budget: Arc<Budget>,
    /// One task per running exchange, for the drain to wait on.
    pub exchanges: TaskTracker,
    /// Cancelled when the drain's time is up: running exchanges then refuse what they hold.
    pub drain_expired: CancellationToken,
}

pub struct Snapshot {
    pub config: Config,
    pub guards: Guards,
}

impl Service {
    pub fn new(snapshot: Snapshot) -> Arc<Self> {
        Arc::new(Self {
            snapshot: ArcSwap::from_pointee(snapshot),
            budget: Arc::default(),
            exchanges: TaskTracker::new(),
            drain_expired: CancellationToken::new(),
        })
    }
}
