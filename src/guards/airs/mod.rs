//! The Prisma AIRS guard.

use super::{Evidence, Inquiry};
use crate::config::{Config, Policy};
use crate::segment::Mask;

pub struct AirsGuard;

/// What AIRS says of an inquiry. Masks go by segment; a shorter list means that the rest have none.
#[derive(Debug, PartialEq, Eq)]
pub enum Finding {
    Clean(Vec<Mask>),
    /// Some scan got no verdict. These are the masks of the others.
    Unavailable(Vec<Mask>),
    /// AIRS answered a 4xx other than 429.
    Rejected,
    Blocked,
}

impl AirsGuard {
    pub fn new(_config: &Config, _previous: Option<&Self>) -> anyhow::Result<Self> {
        Ok(Self)
    }

    pub async fn judge(&self, _policy: &Policy, _inquiry: &Inquiry) -> (Finding, Evidence) {
        (Finding::Rejected, Evidence::default())
    }

    /// Notes a streamed answer, as the client got it, so that it is not scanned again as history.
    pub fn remember_answer(&self, _policy: &Policy, _text: &str) {}

    /// Whether scans are queueing for the quota, so that streams should use their widest window.
    pub fn under_pressure(&self) -> bool {
        false
    }

    /// Tries the credential and one profile. The error names the likely fix.
    pub async fn probe(&self, _profile: &str) -> anyhow::Result<()> {
        anyhow::bail!("no scanner")
    }
}
