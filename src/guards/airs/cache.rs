//! Remembers which texts AIRS has let through, and with what mask. It holds hashes, never text.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use moka::policy::EvictionPolicy;
use tokio::time::Instant;

use super::in_flight::InFlight;
use super::profile_for;
use super::shared::Shared;
use crate::config::{self, Policy};
use crate::segment::{Kind, Mask};

/// What an entry takes in memory besides its mask, the cache's bookkeeping included.
const ENTRY_BYTES: usize = 384;

pub type Key = [u8; 32];

pub struct Cache {
    pub settings: config::Cache,
    pub in_flight: Arc<InFlight>,
    /// Comes from the endpoint and the credential, so no other tenant's verdict is ever found.
    secret: [u8; 32],
    local: moka::sync::Cache<Key, Entry>,
    shared: Option<Arc<Shared>>,
}

#[derive(Clone)]
struct Entry {
    mask: Mask,
    /// An entry from Redis has used up part of its time already.
    expires: Instant,
}

impl Cache {
    pub fn new(
        settings: config::Cache,
        tenant: &str,
        shared: Option<Arc<Shared>>,
        previous: Option<&Self>,
    ) -> Self {
        let bounds = |settings: config::Cache| (settings.ttl, settings.max_bytes);
        let (local, in_flight) =
            match previous.filter(|previous| bounds(previous.settings) == bounds(settings)) {
                Some(previous) => (previous.local.clone(), Arc::clone(&previous.in_flight)),
                None => (empty(settings), Arc::default()),
            };
        let secret = blake3::derive_key("airs-extproc v1 cache keys", tenant.as_bytes());
        Self { settings, in_flight, secret, local, shared }
    }

    pub fn key(&self, policy: &Policy, kind: Kind, text: &str) -> Key {
        let mut hasher = blake3::Hasher::new_keyed(&self.secret);
        let mut field = |field: &str| {
            hasher.update(&(field.len() as u64).to_le_bytes()).update(field.as_bytes());
        };
        field(kind.as_str());
        field(profile_for(policy, kind));
        field(if policy.mask_on_block { "mask" } else { "block" });
        if kind == Kind::Assistant {
            // An answer may be known from the scan of the reply, which only enforcing masks.
            field(profile_for(policy, Kind::Response));
            field(policy.mode.as_str());
        }
        hasher.update(text.as_bytes()).finalize().into()
    }

    pub fn get(&self, key: &Key) -> Option<Mask> {
        self.local.get(key).filter(|entry| Instant::now() < entry.expires).map(|entry| entry.mask)
    }

    /// Asks the other replicas, in one round trip. The list is empty without Redis.
    pub async fn fetch(&self, keys: impl Iterator<Item = Key>) -> Vec<Option<Mask>> {
        let Some(shared) = &self.shared else { return Vec::new() };
        let keys: Vec<_> = keys.collect();
        let found = Box::pin(shared.fetch(&keys)).await;
        let keep = |(key, found): (Key, Option<(Mask, Duration)>)| {
            let (mask, time_left) = found?;
            self.insert(key, mask.clone(), time_left.min(self.settings.ttl));
            Some(mask)
        };
        keys.into_iter().zip(found).map(keep).collect()
    }

    pub fn store(&self, verdicts: Vec<(Key, Mask)>) {
        if let Some(shared) = &self.shared {
            shared.publish(&verdicts, self.settings.ttl);
        }
        for (key, mask) in verdicts {
            self.insert(key, mask, self.settings.ttl);
        }
    }

    fn insert(&self, key: Key, mask: Mask, ttl: Duration) {
        self.local.insert(key, Entry { mask, expires: Instant::now() + ttl });
    }
}

fn empty(settings: config::Cache) -> moka::sync::Cache<Key, Entry> {
    let bytes = |entry: &Entry| ENTRY_BYTES + entry.mask.capacity() * size_of::<Range<usize>>();
    moka::sync::Cache::builder()
        .max_capacity(settings.max_bytes.as_u64())
        .weigher(move |_, entry| bytes(entry).try_into().unwrap_or(u32::MAX))
        // The newest turn is the next history, though nobody has asked for it yet.
        .eviction_policy(EvictionPolicy::lru())
        .time_to_live(settings.ttl)
        .build()
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn cache(tenant: &str) -> Cache {
        let settings = config::Cache { max_bytes: bytesize::ByteSize::kib(64), ..config::Cache::default() };
        Cache::new(settings, tenant, None, None)
    }

    #[test]
    fn whatever_could_change_a_verdict_changes_the_key() {
        let policy = |profile: &str| Policy { profile: Some(profile.into()), ..Policy::default() };
        let keys = [
            cache("a").key(&policy("p"), Kind::User, "text"),
            cache("b").key(&policy("p"), Kind::User, "text"),
            cache("a").key(&policy("q"), Kind::User, "text"),
            cache("a").key(&policy("p"), Kind::User, "text "),
            cache("a").key(&Policy { mask_on_block: true, ..policy("p") }, Kind::User, "text"),
            cache("a").key(&policy("p"), Kind::Assistant, "text"),
            cache("a").key(
                &Policy { response_profile: Some("q".into()), ..policy("p") },
                Kind::Assistant,
                "text",
            ),
        ];
        assert_eq!(HashSet::from(keys).len(), keys.len());
        assert_eq!(keys[0], cache("a").key(&policy("p"), Kind::User, "text"));
    }

    #[tokio::test(start_paused = true)]
    async fn entries_are_bounded_in_bytes_and_in_time() {
        let cache = cache("a");
        cache.store((0..=255).map(|n| ([n; 32], vec![0..1, 2..3])).collect());
        cache.local.run_pending_tasks();
        assert!(cache.local.entry_count() <= 64 * 1024 / ENTRY_BYTES as u64);
        assert_eq!(cache.get(&[255; 32]), Some(vec![0..1, 2..3]));
        tokio::time::advance(cache.settings.ttl).await;
        assert_eq!(cache.get(&[255; 32]), None);
    }
}
