//! Why traffic is refused.

use std::borrow::Cow;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Phase {
    Prompt,
    Response,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Code {
    PromptBlocked,
    ResponseBlocked,
    EmptyPrompt,
    UnreadableContent,
    TooLarge,
    ScannerUnavailable,
    ScannerRejected,
    Overloaded,
    Misconfigured,
    /// Shown in the audit log only: the client sees a plain "bad request".
    Semantic,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub code: Code,
    /// The cause, safe to show to a client: it never quotes a body or the scanner.
    pub reason: Option<Cow<'static, str>>,
}

impl Refusal {
    pub fn because(code: Code, reason: impl Into<Cow<'static, str>>) -> Self {
        Self { code, reason: Some(reason.into()) }
    }

    pub fn unreadable(reason: impl Into<Cow<'static, str>>) -> Self {
        Self::because(Code::UnreadableContent, reason)
    }
}

impl From<Code> for Refusal {
    fn from(code: Code) -> Self {
        Self { code, reason: None }
    }
}

impl Phase {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Prompt => "prompt",
            Self::Response => "response",
        }
    }

    pub fn blocked(self) -> Code {
        match self {
            Self::Prompt => Code::PromptBlocked,
            Self::Response => Code::ResponseBlocked,
        }
    }
}

impl Code {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::PromptBlocked => "prompt_blocked",
            Self::ResponseBlocked => "response_blocked",
            Self::EmptyPrompt => "empty_prompt",
            Self::UnreadableContent => "unreadable_content",
            Self::TooLarge => "too_large",
            Self::ScannerUnavailable => "scanner_unavailable",
            Self::ScannerRejected => "scanner_rejected",
            Self::Overloaded => "overloaded",
            Self::Misconfigured => "misconfigured",
            Self::Semantic => "semantic_blocked",
        }
    }

    /// Whether a guard judged the content, as opposed to a fault that kept it from being judged.
    pub fn is_verdict(self) -> bool {
        matches!(self, Self::PromptBlocked | Self::ResponseBlocked | Self::Semantic)
    }
}
