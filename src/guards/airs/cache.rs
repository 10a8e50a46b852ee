//! Remembers AIRS's verdicts, in this process and in Redis.

use std::sync::Arc;
use std::time::Duration;

use moka::policy::EvictionPolicy;
use tokio::time::Instant;

use super::cache_entry::Entry;
use super::cache_key::{Key, KeyMaker, Subject};
use super::in_flight::InFlight;
use super::pacer::Pacer;
use super::shared::Shared;
use crate::config::{self, Policy};

/// What an entry takes in memory besides its own heap, the cache's bookkeeping included.
const ENTRY_BYTES: usize = 448;

pub struct Cache {
    pub settings: config::Cache,
    pub keys: KeyMaker,
    pub in_flight: Arc<InFlight>,
    local: moka::sync::Cache<Key, LocalEntry>,
    shared: Option<Arc<Shared>>,
}

#[derive(Clone)]
struct LocalEntry {
    entry: Entry,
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
        let (local, in_flight) = match previous {
            Some(previous) if bounds(previous.settings) == bounds(settings) => {
                (previous.local.clone(), Arc::clone(&previous.in_flight))
            }
            _ => (empty(settings), Arc::default()),
        };
        Self { settings, keys: KeyMaker::new(tenant), in_flight, local, shared }
    }

    pub fn get(&self, key: &Key) -> Option<Entry> {
        let found = self.local.get(key)?;
        if Instant::now() < found.expires { Some(found.entry) } else { None }
    }

    /// Asks the other replicas for these subjects, each with its local key, in one round trip. The list may be short.
    pub async fn fetch(&self, policy: &Policy, subjects: &[(Key, Subject<'_>)]) -> Vec<Option<Entry>> {
        let Some(shared) = &self.shared else { return Vec::new() };
        let (mut shared_keys, mut pacer) = (Vec::new(), Pacer::default());
        for &(_, subject) in subjects {
            shared_keys.push(self.keys.shared(policy, subject));
            pacer.step(subject.text.len()).await;
        }
        let found = Box::pin(shared.fetch(&shared_keys, policy.mask_on_block)).await;
        let keep = |(&(key, _), found): (&(Key, _), Option<(Entry, Duration)>)| {
            let (entry, time_left) = found?;
            self.insert(key, entry.clone(), time_left.min(self.settings.ttl));
            Some(entry)
        };
        subjects.iter().zip(found).map(keep).collect()
    }

    pub fn store(&self, policy: &Policy, entries: Vec<(Subject, Entry)>) {
        if let Some(shared) = &self.shared
            && !entries.is_empty()
        {
            let keyed =
                entries.iter().map(|(subject, entry)| (self.keys.shared(policy, *subject).current, entry));
            shared.publish(keyed, self.settings.ttl);
        }
        for (subject, entry) in entries {
            self.insert(self.keys.local(policy, subject), entry, self.settings.ttl);
        }
    }

    fn insert(&self, key: Key, entry: Entry, ttl: Duration) {
        self.local.insert(key, LocalEntry { entry, expires: Instant::now() + ttl });
    }
}

fn empty(settings: config::Cache) -> moka::sync::Cache<Key, LocalEntry> {
    moka::sync::Cache::builder()
        .max_capacity(settings.max_bytes.as_u64())
        .weigher(|_, local: &LocalEntry| {
            (ENTRY_BYTES + local.entry.heap_bytes()).try_into().unwrap_or(u32::MAX)
        })
        // The newest turn is the next history, though nobody has asked for it yet.
        .eviction_policy(EvictionPolicy::lru())
        .time_to_live(settings.ttl)
        .build()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::outcome::Edits;

    #[tokio::test(start_paused = true)]
    async fn entries_are_bounded_in_bytes_and_in_time() {
        let settings = config::Cache { max_bytes: bytesize::ByteSize::kib(64), ..config::Cache::default() };
        let cache = Cache::new(settings, "a", None, None);
        let entry = Entry::Allow(Edits::unlabelled(vec![0..1, 2..3], false));
        for n in 0..=255 {
            cache.insert([n; 32], entry.clone(), settings.ttl);
        }
        cache.local.run_pending_tasks();
        assert!(cache.local.entry_count() <= 64 * 1024 / ENTRY_BYTES as u64);
        assert_eq!(cache.get(&[255; 32]), Some(entry));
        tokio::time::advance(settings.ttl).await;
        assert_eq!(cache.get(&[255; 32]), None);
    }
}
