//! History that is being scanned right now, so that other inputs wait instead of paying for it again.

use std::collections::HashMap;
use std::sync::Mutex;

use tokio_util::sync::CancellationToken;

use super::cache::Key;
use super::lock;

/// Each token is cancelled when its scans have ended, however they did.
#[derive(Default)]
pub struct InFlight(Mutex<HashMap<Key, CancellationToken>>);

/// The keys that one input is scanning. Dropping it wakes those who wait.
pub struct Claim<'a> {
    in_flight: &'a InFlight,
    keys: Vec<Key>,
    ended: CancellationToken,
}

impl InFlight {
    /// Claims what nobody is scanning. Returns the other segments, each with the end to wait for.
    pub fn claim(&self, segments: &[(usize, Key)]) -> (Claim<'_>, Vec<(usize, CancellationToken)>) {
        let mut claim = Claim { in_flight: self, keys: Vec::new(), ended: CancellationToken::new() };
        let mut in_flight = lock(&self.0);
        let taken =
            segments.iter().filter_map(|(index, key)| Some((*index, in_flight.get(key)?.clone()))).collect();
        for (_, key) in segments {
            in_flight.entry(*key).or_insert_with(|| {
                claim.keys.push(*key);
                claim.ended.clone()
            });
        }
        (claim, taken)
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        let mut in_flight = lock(&self.in_flight.0);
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
        let (first, taken) = in_flight.claim(&[(0, [1; 32]), (1, [1; 32])]);
        assert!(taken.is_empty(), "an input must not wait for itself");
        let (_second, taken) = in_flight.claim(&[(0, [2; 32]), (1, [1; 32])]);
        let [(1, ended)] = &taken[..] else { panic!("{taken:?}") };
        assert!(!ended.is_cancelled());
        drop(first);
        assert!(ended.is_cancelled());
        assert!(in_flight.claim(&[(0, [1; 32])]).1.is_empty());
    }
}
