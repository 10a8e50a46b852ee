//! The reasons for which content may leave without a verdict, or without its mask.

use crate::refusal::Code;

/// The audit line lists them in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Exemption {
    /// The scanner failed, and `on_scanner_error` is `allow`.
    ScannerUnavailable,
    /// It can't be read, and `on_unreadable` is `allow`.
    Unreadable,
    /// The path is in `skip_paths`.
    Skipped,
    Media,
    /// The request builds on text that the provider keeps.
    StoredHistory,
    SignedThinking,
    MaskNotApplied,
    /// `scan` or `history` leaves the text out.
    OutOfScope,
    /// An embedding reply, which is numbers.
    Embedding,
    /// Envoy or another filter made the reply.
    LocalReply,
    /// Its strings are all ids and enums.
    Structural,
    Empty,
    /// The verdict follows, as in monitor mode and with `prompt_scan: parallel`.
    VerdictFollows,
}

impl Exemption {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::ScannerUnavailable => Code::ScannerUnavailable.as_str(),
            Self::Unreadable => Code::UnreadableContent.as_str(),
            Self::Skipped => "skipped_path",
            Self::Media => "media",
            Self::StoredHistory => "stored_history",
            Self::SignedThinking => "signed_thinking",
            Self::MaskNotApplied => "mask_not_applied",
            Self::OutOfScope => "out_of_scope",
            Self::Embedding => "embedding",
            Self::LocalReply => "local_reply",
            Self::Structural => "structural",
            Self::Empty => "empty",
            Self::VerdictFollows => "verdict_follows",
        }
    }

    /// Whether text that the policy wants judged got no verdict. The outcome is then `unscanned`.
    pub fn leaves_text_unjudged(self) -> bool {
        matches!(self, Self::ScannerUnavailable | Self::Unreadable | Self::Skipped)
    }

    /// Whether the audit line names it.
    pub fn is_listed(self) -> bool {
        self.leaves_text_unjudged()
            || matches!(self, Self::Media | Self::StoredHistory | Self::SignedThinking | Self::MaskNotApplied)
    }
}
