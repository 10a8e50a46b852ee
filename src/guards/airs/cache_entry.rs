//! What the cache holds for a text, and its signed form in Redis. It has positions and names, never the text.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::cache_key::Key;
use crate::outcome::{Edits, Label};

#[derive(Clone, Debug, PartialEq)]
pub enum Entry {
    Allow(Edits),
    /// AIRS blocked the text with no other text beside it.
    Block(Arc<Reason>),
}

/// Why AIRS blocked a scan.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Reason {
    pub detectors: Vec<String>,
    pub category: Option<String>,
    pub scan_id: Option<String>,
    pub report_id: Option<String>,
}

/// An entry as JSON, in version 2.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Stored {
    Allow { ranges: Vec<(usize, usize, Option<Label>)>, is_required: bool },
    Block(Arc<Reason>),
}

/// Signs values with secrets that only holders of the AIRS credential have.
///
/// A value is its expiry in milliseconds as a 64-bit number, its content, and a MAC over the key and those two.
pub struct Seal {
    secret: [u8; 32],
    version_1_secret: [u8; 32],
}

impl Entry {
    pub fn heap_bytes(&self) -> usize {
        /// A name of the usual length, with its pointer and its allocation.
        const NAME: usize = 64;
        match self {
            Self::Allow(edits) => edits.ranges().len() * (size_of::<Range<usize>>() + NAME),
            Self::Block(reason) => (reason.detectors.len() + 4) * NAME,
        }
    }
}

impl Seal {
    pub fn new(tenant: &str) -> Self {
        Self {
            secret: blake3::derive_key("airs-extproc v2 cache values", tenant.as_bytes()),
            version_1_secret: blake3::derive_key("airs-extproc v1 cache values", tenant.as_bytes()),
        }
    }

    /// `expires` counts from the Unix epoch, as `now` does below.
    pub fn close(&self, key: &Key, entry: &Entry, expires: Duration) -> Vec<u8> {
        let stored = match entry {
            Entry::Allow(edits) => Stored::Allow {
                ranges: edits.iter().map(|(range, label)| (range.start, range.end, label)).collect(),
                is_required: edits.is_required,
            },
            Entry::Block(reason) => Stored::Block(Arc::clone(reason)),
        };
        let mut value = u64::try_from(expires.as_millis()).unwrap_or(u64::MAX).to_be_bytes().to_vec();
        // Numbers and strings always serialize, and a Vec takes any write.
        let _ = serde_json::to_writer(&mut value, &stored);
        value.extend(mac(&self.secret, key, &value).as_bytes());
        value
    }

    /// The entry and how long it still holds, if the value is genuine.
    pub fn open(&self, key: &Key, value: &[u8], now: Duration) -> Option<(Entry, Duration)> {
        let (content, time_left) = verify(&self.secret, key, value, now)?;
        let entry = match serde_json::from_slice(content).ok()? {
            Stored::Allow { ranges, is_required } => {
                let ranges = ranges.into_iter().map(|(start, end, label)| (start..end, label));
                Entry::Allow(Edits::new(ranges, is_required))
            }
            Stored::Block(reason) => Entry::Block(reason),
        };
        Some((entry, time_left))
    }

    /// In version 1 the content is the mask's borders, as 64-bit numbers. It does not say whether AIRS blocked the
    /// text, so under `mask_on_block` the mask counts as required.
    pub fn open_version_1(
        &self,
        key: &Key,
        value: &[u8],
        now: Duration,
        mask_on_block: bool,
    ) -> Option<(Entry, Duration)> {
        let (content, time_left) = verify(&self.version_1_secret, key, value, now)?;
        let border = |bytes| u64::from_be_bytes(bytes) as usize;
        let pairs = content.as_chunks::<8>().0.as_chunks::<2>().0;
        let mask = pairs.iter().map(|&[start, end]| border(start)..border(end)).collect();
        Some((Entry::Allow(Edits::unlabelled(mask, mask_on_block)), time_left))
    }
}

/// The content of a genuine value that has not expired, and its time left.
fn verify<'v>(secret: &[u8; 32], key: &Key, value: &'v [u8], now: Duration) -> Option<(&'v [u8], Duration)> {
    let (signed, signature) = value.split_last_chunk::<32>()?;
    // blake3 compares in constant time.
    if mac(secret, key, signed) != *signature {
        return None;
    }
    let (expires, content) = signed.split_first_chunk::<8>()?;
    Some((content, Duration::from_millis(u64::from_be_bytes(*expires)).checked_sub(now)?))
}

fn mac(secret: &[u8; 32], key: &Key, signed: &[u8]) -> blake3::Hash {
    blake3::Hasher::new_keyed(secret).update(key).update(signed).finalize()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_opens_only_unchanged_under_its_key_and_secret_and_in_time() {
        let (seal, key, at) = (Seal::new("a"), [2; 32], Duration::from_secs);
        let allow = Entry::Allow(Edits::new([(3..9, Some("CARD".into())), (12..20, None)], true));
        let block = Entry::Block(Arc::new(Reason { detectors: vec!["agent".into()], ..Reason::default() }));
        for entry in [allow, block] {
            let value = seal.close(&key, &entry, at(100));
            assert_eq!(seal.open(&key, &value, at(40)), Some((entry, at(60))));

            assert_eq!(seal.open(&key, &value, at(101)), None);
            assert_eq!(seal.open(&[3; 32], &value, at(40)), None);
            assert_eq!(Seal::new("b").open(&key, &value, at(40)), None);
            assert_eq!(
                seal.open_version_1(&key, &value, at(40), false),
                None,
                "a block would read as an allow"
            );
            for position in 0..value.len() {
                let mut changed = value.clone();
                changed[position] ^= 1;
                assert_eq!(seal.open(&key, &changed, at(40)), None);
                assert_eq!(seal.open(&key, &value[..position], at(40)), None);
            }
        }
    }
}
