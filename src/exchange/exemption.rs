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
    /// ext_authz was asked about a TCP connection.
    NotHttp,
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
            Self::NotHttp => "not_http",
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
        matches!(self, Self::ScannerUnavailable | Self::Unreadable | Self::Skipped | Self::NotHttp)
    }

    /// Whether the audit line names it. Nearly every stream has events with no text, which is worth saying only
    /// of a phase that has neither a verdict nor another exemption.
    pub fn is_always_listed(self) -> bool {
        !matches!(self, Self::VerdictFollows | Self::Structural | Self::Empty)
    }
}
