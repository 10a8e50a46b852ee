//! Finds the nearest rule, in memory or on a server. Every search is exact: an approximate index
//! could miss a deny rule.

mod pgvector;
mod redis;
mod remote;

use std::sync::Arc;

use anyhow::Context;

use super::rule_set::RuleSet;
use super::support::{Credentials, compute};
use super::vector::{Neighbour, Vector};
use crate::config::{StoreKind, VectorStore};
use remote::Remote;

pub struct Store {
    settings: VectorStore,
    credentials: Credentials,
    backend: Backend,
}

enum Backend {
    Memory,
    Redis(Box<Remote<redis::Redis>>),
    Pgvector(Box<Remote<pgvector::Pgvector>>),
}

impl Store {
    /// Returns `previous`, with its connections, if it still is what the settings and their files describe.
    pub async fn open(settings: &VectorStore, previous: Option<&Arc<Self>>) -> anyhow::Result<Arc<Self>> {
        let credentials =
            Credentials::read(settings.password_file.as_deref(), settings.ca_file.as_deref()).await?;
        if let Some(old) = previous
            && old.settings == *settings
            && old.credentials == credentials
        {
            return Ok(Arc::clone(old));
        }
        let url = || anyhow::Ok(settings.url.as_ref().context("url is missing")?.parse()?);
        let backend = match settings.kind {
            StoreKind::Memory => Backend::Memory,
            StoreKind::Redis => {
                Backend::Redis(Remote::new(redis::Redis::new(url()?, &credentials)?, settings.timeout).into())
            }
            StoreKind::Pgvector => {
                let server = pgvector::Pgvector::new(url()?, &credentials)?;
                Backend::Pgvector(Remote::new(server, settings.timeout).into())
            }
        };
        Ok(Arc::new(Self { settings: settings.clone(), credentials, backend }))
    }

    /// Makes sure that the store holds the set. Any number of replicas may do so at once.
    pub async fn sync(&self, set: &RuleSet) -> anyhow::Result<()> {
        match &self.backend {
            Backend::Memory => Ok(()),
            Backend::Redis(remote) => remote.sync(set).await.context("can't write the rules to Redis"),
            Backend::Pgvector(remote) => {
                remote.sync(set).await.context("can't write the rules to PostgreSQL")
            }
        }
    }

    /// The nearest rule of the set for each vector. One that is not within this distance may be left out.
    pub async fn nearest(
        &self,
        set: &Arc<RuleSet>,
        vectors: Vec<Vector>,
        within: f32,
    ) -> anyhow::Result<Vec<Option<Neighbour>>> {
        if vectors.is_empty() {
            return Ok(Vec::new());
        }
        let neighbours = match &self.backend {
            Backend::Memory => {
                let set = Arc::clone(set);
                return compute(move || set.matrix.nearest(&vectors, within)).await;
            }
            Backend::Redis(remote) => remote.nearest(set, &vectors).await.context("can't search Redis")?,
            Backend::Pgvector(remote) => {
                remote.nearest(set, &vectors).await.context("can't search PostgreSQL")?
            }
        };
        Ok(neighbours.into_iter().map(Some).collect())
    }
}
