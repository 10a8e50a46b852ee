//! Remembers the verdict on each document by its bytes. It holds hashes, never text.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use arc_swap::ArcSwap;
use moka::policy::EvictionPolicy;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::guards::contract::Evidence;
use crate::refusal::Refusal;

/// A few megabytes.
const MOST_VERDICTS: u64 = 8192;

/// `Guards` is exported with public fields only, so it can't gain one for this.
static CURRENT: LazyLock<ArcSwap<DocumentVerdicts>> = LazyLock::new(ArcSwap::default);

pub type Key = [u8; 32];

/// What is known since the config was last loaded.
#[derive(Default)]
pub struct DocumentVerdicts {
    secret: [u8; 32],
    /// Absent when `cache.ttl` is zero.
    known: Option<moka::sync::Cache<Key, Verdict>>,
    /// The documents being judged right now. Each token is cancelled when that has ended, however it did.
    in_flight: Mutex<HashMap<Key, CancellationToken>>,
}

#[derive(Clone)]
pub enum Verdict {
    Clean { unread_pages: u32 },
    Unreadable { unread_pages: u32 },
    Blocked(Arc<Finding>),
}

/// Why a document is blocked, so that a later refusal can say the same as the first.
pub struct Finding {
    pub refusal: Refusal,
    pub evidence: Evidence,
}

/// The documents that one exchange is judging. Dropping it wakes those who wait.
pub struct Claim<'a> {
    verdicts: &'a DocumentVerdicts,
    keys: Vec<Key>,
    ended: CancellationToken,
}

impl DocumentVerdicts {
    pub fn current() -> Arc<Self> {
        CURRENT.load_full()
    }

    pub fn start_afresh(ttl: Duration) {
        CURRENT.store(Arc::new(Self::new(ttl)));
    }

    fn new(ttl: Duration) -> Self {
        let cache =
            moka::sync::Cache::builder().max_capacity(MOST_VERDICTS).eviction_policy(EvictionPolicy::lru());
        Self {
            secret: blake3::derive_key("airs-extproc document keys", uuid::Uuid::new_v4().as_bytes()),
            known: if ttl.is_zero() { None } else { Some(cache.time_to_live(ttl).build()) },
            in_flight: Mutex::default(),
        }
    }

    /// `circumstances` are whatever could change the verdict on the same bytes.
    pub fn key(&self, circumstances: &[&str], bytes: &[u8]) -> Key {
        let mut hasher = blake3::Hasher::new_keyed(&self.secret);
        for field in circumstances {
            hasher.update(&(field.len() as u64).to_le_bytes()).update(field.as_bytes());
        }
        hasher.update(bytes).finalize().into()
    }

    pub fn get(&self, key: &Key) -> Option<Verdict> {
        self.known.as_ref()?.get(key)
    }

    pub fn store(&self, key: Key, verdict: Verdict) {
        if let Some(known) = &self.known {
            known.insert(key, verdict);
        }
    }

    /// Waits until nobody else is judging any of these documents, and claims those that are still unknown.
    /// It holds no claim while it waits, so two exchanges can't wait for each other.
    pub async fn claim(&self, keys: &[Key]) -> Claim<'_> {
        let mut claim = Claim { verdicts: self, keys: Vec::new(), ended: CancellationToken::new() };
        let Some(known) = &self.known else { return claim };
        loop {
            let others_end = {
                let mut in_flight = self.in_flight.lock();
                let Some(ended) = keys.iter().find_map(|key| in_flight.get(key)) else {
                    claim.keys.extend(keys.iter().filter(|key| !known.contains_key(*key)));
                    in_flight.extend(claim.keys.iter().map(|key| (*key, claim.ended.clone())));
                    return claim;
                };
                ended.clone()
            };
            others_end.cancelled().await;
        }
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        let mut in_flight = self.verdicts.in_flight.lock();
        for key in &self.keys {
            in_flight.remove(key);
        }
        self.ended.cancel();
    }
}
