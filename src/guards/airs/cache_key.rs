//! The keys of the cache: keyed hashes of a text and of all else that could change its verdict.
//!
//! Every request hashes its whole history, so the keys of this process's cache use HighwayHash, which is about ten
//! times as fast as BLAKE3 on text of a message's length. They never leave the process. The keys in Redis use
//! BLAKE3, and are made only for text that this process does not know.

use highway::{HighwayHash, HighwayHasher};

use super::scan::profile_for;
use crate::config::Policy;
use crate::segment::Kind;

pub type Key = [u8; 32];

/// What a verdict is about.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub kind: Kind,
    /// The name of a call's or result's tool, or the digest of the definition that the text is part of.
    pub tool: &'a [u8],
    pub text: &'a str,
}

/// Where Redis may have a subject's entry.
pub struct SharedKeys {
    pub current: Key,
    pub version_1: Option<Key>,
}

/// Its secret comes from the endpoint and the credential, so no other tenant's verdict is ever found.
pub struct KeyMaker {
    version_1_secret: [u8; 32],
    secret: [u8; 32],
    local_secret: highway::Key,
}

impl KeyMaker {
    pub fn new(tenant: &str) -> Self {
        let bytes = blake3::derive_key("airs-extproc v2 local cache keys", tenant.as_bytes());
        let words = bytes.as_chunks::<8>().0;
        Self {
            local_secret: highway::Key(std::array::from_fn(|word| u64::from_le_bytes(words[word]))),
            version_1_secret: blake3::derive_key("airs-extproc v1 cache keys", tenant.as_bytes()),
            secret: blake3::derive_key("airs-extproc v2 cache keys", tenant.as_bytes()),
        }
    }

    /// The key in this process's own cache.
    pub fn local(&self, policy: &Policy, subject: Subject) -> Key {
        let settings = settings(policy, subject.kind).map(str::as_bytes);
        self.digest(settings.chain([subject.tool, subject.text.as_bytes()]))
    }

    pub fn shared(&self, policy: &Policy, subject: Subject) -> SharedKeys {
        let mut hasher = blake3::Hasher::new_keyed(&self.version_1_secret);
        for setting in settings(policy, subject.kind) {
            hasher.update(&(setting.len() as u64).to_le_bytes()).update(setting.as_bytes());
        }
        let version_1: Key = hasher.update(subject.text.as_bytes()).finalize().into();
        let current =
            blake3::Hasher::new_keyed(&self.secret).update(&version_1).update(subject.tool).finalize();
        // Version 1 left out the tool, so its verdict on a call may be another tool's.
        let version_1 = if subject.kind == Kind::ToolCall { None } else { Some(version_1) };
        SharedKeys { current: current.into(), version_1 }
    }

    /// Stands for all of these fields in this order.
    pub fn digest<'f>(&self, fields: impl Iterator<Item = &'f [u8]>) -> Key {
        let mut hasher = HighwayHasher::new(self.local_secret);
        for field in fields {
            hasher.append(&(field.len() as u64).to_le_bytes());
            hasher.append(field);
        }
        let words = hasher.finalize256().map(u64::to_le_bytes);
        std::array::from_fn(|byte| words.as_flattened()[byte])
    }
}

/// What decides the verdict on a text besides the text itself. Version 1 keys depend on this list and its order.
fn settings(policy: &Policy, kind: Kind) -> impl Iterator<Item = &str> {
    let of_all =
        [kind.as_str(), profile_for(policy, kind), if policy.mask_on_block { "mask" } else { "block" }];
    // An answer may be known from the scan of the reply, which only enforcing masks.
    let of_answers =
        (kind == Kind::Assistant).then(|| [profile_for(policy, Kind::Response), policy.mode.as_str()]);
    of_all.into_iter().chain(of_answers.into_iter().flatten())
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn whatever_could_change_a_verdict_changes_the_key() {
        let policy = |profile: &str| Policy { profile: Some(profile.into()), ..Policy::default() };
        let user = Subject { kind: Kind::User, tool: b"", text: "text" };
        let answer = Subject { kind: Kind::Assistant, ..user };
        let call = Subject { kind: Kind::ToolCall, tool: b"read", text: "{}" };
        let cases = [
            ("a", policy("p"), user),
            ("b", policy("p"), user),
            ("a", policy("q"), user),
            ("a", policy("p"), Subject { text: "text ", ..user }),
            ("a", Policy { mask_on_block: true, ..policy("p") }, user),
            ("a", policy("p"), answer),
            ("a", Policy { response_profile: Some("q".into()), ..policy("p") }, answer),
            ("a", policy("p"), call),
            ("a", policy("p"), Subject { tool: b"delete", ..call }),
            ("a", policy("p"), Subject { tool: b"read{", text: "}", ..call }),
        ];
        let keys = |(tenant, policy, subject): &(&str, Policy, Subject)| {
            let maker = KeyMaker::new(tenant);
            (maker.local(policy, *subject), maker.shared(policy, *subject).current)
        };
        let (local, shared): (HashSet<_>, HashSet<_>) = cases.iter().map(keys).unzip();
        assert_eq!((local.len(), shared.len()), (cases.len(), cases.len()));
        assert_eq!(keys(&cases[0]), keys(&cases[0]));
    }
}
