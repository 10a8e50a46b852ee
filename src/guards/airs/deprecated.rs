//! What the first release exported and the service no longer uses.

#![allow(deprecated)]

use super::guard::AirsGuard;
use super::scan_run::Ending;
use crate::config::Policy;
use crate::guards::contract::{Evidence, GuardInput};
use crate::outcome::Outcome;
use crate::refusal::Code;
use crate::segment::Mask;

/// What AIRS says of an input. Masks go by segment; a shorter list means that the rest have none.
#[deprecated(note = "use `Guards::judge`")]
#[derive(Debug, PartialEq, Eq)]
pub enum Finding {
    Clean(Vec<Mask>),
    /// Some scan got no verdict. These are the masks of the others.
    Unavailable(Vec<Mask>),
    /// The input got no verdict, and must not fail open.
    Rejected,
    Blocked,
}

impl AirsGuard {
    /// Dropping the future cancels its scans.
    #[deprecated(note = "use `Guards::judge`")]
    pub async fn judge(&self, policy: &Policy, input: &GuardInput) -> (Finding, Evidence) {
        let (ending, evidence) = self.run(policy, input).await;
        let masks = |outcomes: &[Outcome]| outcomes.iter().map(|outcome| outcome.ranges().to_vec()).collect();
        let finding = match ending {
            // A finding has no way to say that one segment must be left out.
            Ending::Judged(outcomes) | Ending::Outage(outcomes) if outcomes.contains(&Outcome::Block) => {
                Finding::Blocked
            }
            Ending::Judged(outcomes) => Finding::Clean(masks(&outcomes)),
            Ending::Outage(outcomes) => Finding::Unavailable(masks(&outcomes)),
            Ending::Refused(Code::PromptBlocked | Code::ResponseBlocked) => Finding::Blocked,
            Ending::TooMuchText | Ending::Refused(_) => Finding::Rejected,
        };
        (finding, evidence)
    }
}

/// Orders categories, with none at all as the mildest.
#[deprecated(note = "the guards report the gravest category themselves")]
pub fn gravity(category: Option<&str>) -> Option<usize> {
    Evidence::gravity(category?)
}
