//! What the stores on a server share: connections, deadlines, and writing lost rules again.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::guards::semantic::rule_set::RuleSet;
use crate::guards::semantic::vector::{Neighbour, Vector};

const CONNECTIONS: usize = 8;
/// A set is dropped this long after it was last written. One that is still in use is then written again.
pub const RETENTION: Duration = Duration::from_hours(30 * 24);

pub trait Server {
    type Connection;

    async fn connect(&self) -> anyhow::Result<Self::Connection>;

    /// Creates what is missing, and writes the whole set in one transaction.
    async fn write(connection: &mut Self::Connection, set: &RuleSet) -> anyhow::Result<()>;

    async fn search(
        connection: &mut Self::Connection,
        set: &RuleSet,
        vectors: &[Vector],
    ) -> anyhow::Result<SearchResult>;
}

pub struct SearchResult {
    pub neighbours: Vec<Neighbour>,
    /// How many of the set's rules the server holds. With one evicted, a search would still succeed.
    pub rules: usize,
}

pub struct Remote<S: Server> {
    server: S,
    timeout: Duration,
    slots: Semaphore,
    idle: Mutex<Vec<S::Connection>>,
    /// When each set was last repaired, so that searches that fail together write it once.
    repairs: tokio::sync::Mutex<HashMap<String, Instant>>,
}

impl<S: Server> Remote<S> {
    pub fn new(server: S, timeout: Duration) -> Self {
        let slots = Semaphore::new(CONNECTIONS);
        Self { server, timeout, slots, idle: Mutex::default(), repairs: tokio::sync::Mutex::default() }
    }

    pub async fn sync(&self, set: &RuleSet) -> anyhow::Result<()> {
        self.with_timeout(self.write(set)).await?;
        // A server that takes rules but can't search them should stop the start, not the first request.
        self.nearest(set, set.vectors.get(..1).unwrap_or_default()).await.map(drop)
    }

    pub async fn nearest(&self, set: &RuleSet, vectors: &[Vector]) -> anyhow::Result<Vec<Neighbour>> {
        self.with_timeout(async {
            let _slot = self.slots.acquire().await?;
            let began = Instant::now();
            if let Ok(neighbours) = self.search(set, vectors).await {
                return Ok(neighbours);
            }
            self.repair(set, began).await?;
            self.search(set, vectors).await
        })
        .await
    }

    /// A connection goes back to the pool only after a success, so a broken or abandoned one is closed.
    async fn search(&self, set: &RuleSet, vectors: &[Vector]) -> anyhow::Result<Vec<Neighbour>> {
        let idle = self.idle.lock().pop();
        let mut connection = match idle {
            Some(connection) => connection,
            None => self.server.connect().await?,
        };
        let SearchResult { neighbours, rules } = S::search(&mut connection, set, vectors).await?;
        ensure!(rules == set.rules.len(), "it holds {rules} of {} rules", set.rules.len());
        let is_valid =
            neighbours.len() == vectors.len() && neighbours.iter().all(|one| one.distance.is_finite());
        ensure!(is_valid, "it did not give a distance for each text");
        self.idle.lock().push(connection);
        Ok(neighbours)
    }

    /// The server may have restarted, perhaps with nothing in it.
    async fn repair(&self, set: &RuleSet, failed_at: Instant) -> anyhow::Result<()> {
        let mut repairs = self.repairs.lock().await;
        if repairs.get(&set.key).is_none_or(|&repaired_at| repaired_at < failed_at) {
            self.idle.lock().clear();
            self.write(set).await?;
            repairs.insert(set.key.clone(), Instant::now());
            tracing::info!(rule_set = set.key, "wrote the rules to the vector store again");
        }
        Ok(())
    }

    async fn write(&self, set: &RuleSet) -> anyhow::Result<()> {
        S::write(&mut self.server.connect().await?, set).await
    }

    async fn with_timeout<T>(&self, work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
        let outcome = tokio::time::timeout(self.timeout, work).await;
        outcome.ok().context("no answer within vector_store.timeout")?
    }
}
