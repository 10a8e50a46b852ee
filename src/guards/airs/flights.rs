//! History that is being scanned right now, so that other inquiries wait instead of paying for it again.

use std::collections::HashMap;
use std::sync::Mutex;

use tokio_util::sync::CancellationToken;

use super::cache::Key;
use super::lock;

/// Each token is cancelled when its scans have ended, however they did.
#[derive(Default)]
pub struct Flights(Mutex<HashMap<Key, CancellationToken>>);

/// The keys that one inquiry is scanning. Dropping it wakes those who wait.
pub struct Claim<'a> {
    flights: &'a Flights,
    keys: Vec<Key>,
    ended: CancellationToken,
}

impl Flights {
    /// Claims what nobody is scanning. Returns the other segments, each with the end to wait for.
    pub fn claim(&self, segments: &[(usize, Key)]) -> (Claim<'_>, Vec<(usize, CancellationToken)>) {
        let mut claim = Claim { flights: self, keys: Vec::new(), ended: CancellationToken::new() };
        let mut flights = lock(&self.0);
        let taken =
            segments.iter().filter_map(|(index, key)| Some((*index, flights.get(key)?.clone()))).collect();
        for (_, key) in segments {
            flights.entry(*key).or_insert_with(|| {
                claim.keys.push(*key);
                claim.ended.clone()
            });
        }
        (claim, taken)
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        let mut flights = lock(&self.flights.0);
        for key in &self.keys {
            flights.remove(key);
        }
        if flights.is_empty() {
            flights.shrink_to(256);
        }
        self.ended.cancel();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_has_one_scanner_until_its_claim_is_dropped() {
        let flights = Flights::default();
        let (first, taken) = flights.claim(&[(0, [1; 32]), (1, [1; 32])]);
        assert!(taken.is_empty(), "an inquiry must not wait for itself");
        let (_second, taken) = flights.claim(&[(0, [2; 32]), (1, [1; 32])]);
        let [(1, ended)] = &taken[..] else { panic!("{taken:?}") };
        assert!(!ended.is_cancelled());
        drop(first);
        assert!(ended.is_cancelled());
        assert!(flights.claim(&[(0, [1; 32])]).1.is_empty());
    }
}
