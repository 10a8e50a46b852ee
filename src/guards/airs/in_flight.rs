//! History that is being scanned right now, so that other inputs wait instead of paying for it again.

use std::collections::HashMap;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::cache_key::Key;

/// Each token is cancelled when its scans have ended, however they did.
#[derive(Default)]
pub struct InFlight(Mutex<HashMap<Key, CancellationToken>>);

/// The keys that one input is scanning. Dropping it wakes those who wait.
pub struct Claim<'a> {
    in_flight: &'a InFlight,
    keys: Vec<Key>,
    ended: CancellationToken,
}

/// A segment that another input is scanning.
#[derive(Debug)]
pub struct Awaited {
    pub index: usize,
    pub key: Key,
    pub ended: CancellationToken,
}

impl InFlight {
    /// Claims what nobody is scanning. Returns the other segments too.
    pub fn claim(&self, segments: &[(usize, Key)]) -> (Claim<'_>, Vec<Awaited>) {
        let mut claim = Claim { in_flight: self, keys: Vec::new(), ended: CancellationToken::new() };
        let mut in_flight = self.0.lock();
        let awaited =
            |&(index, key): &(usize, Key)| Some(Awaited { index, key, ended: in_flight.get(&key)?.clone() });
        let awaited = segments.iter().filter_map(awaited).collect();
        for (_, key) in segments {
            in_flight.entry(*key).or_insert_with(|| {
                claim.keys.push(*key);
                claim.ended.clone()
            });
        }
        (claim, awaited)
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        let mut in_flight = self.in_flight.0.lock();
        for key in &self.keys {
            in_flight.remove(key);
        }
        if in_flight.is_empty() {
            in_flight.shrink_to(256);
        }
        self.ended.cancel();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_has_one_scanner_until_its_claim_is_dropped() {
        let in_flight = InFlight::default();
        let (first, awaited) = in_flight.claim(&[(0, [1; 32]), (1, [1; 32])]);
        assert!(awaited.is_empty(), "an input must not wait for itself");
        let (_second, awaited) = in_flight.claim(&[(0, [2; 32]), (1, [1; 32])]);
        let [Awaited { index: 1, ended, .. }] = &awaited[..] else { panic!("{awaited:?}") };
        assert!(!ended.is_cancelled());
        drop(first);
        assert!(ended.is_cancelled());
        assert!(in_flight.claim(&[(0, [1; 32])]).1.is_empty());
    }
}
