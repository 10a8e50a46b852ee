//! The ways in which the emulator can be told to misbehave.

use serde_json::Value;

#[derive(Clone, Debug, PartialEq)]
pub enum Fault {
    /// This status with an error body.
    Status(u16),
    /// A 429.
    RateLimited(RetryAfter),
    /// The connection is dropped with no answer.
    Reset,
    /// No answer, ever.
    Hang,
    /// A 200 that is a web page.
    NotJson,
    /// A 200 with exactly this body.
    Body(Value),
    /// A verdict whose `action` is neither allow nor block.
    UnknownAction,
    /// `allow` whatever the content, with a detector that timed out.
    DegradedAllow,
    /// `block` whatever the content, with a detector that timed out. For clean content, that is how a profile
    /// may word its own timeout.
    DegradedBlock,
    /// Masks list their patterns but have no `data`.
    MaskWithoutData,
    /// The same for a tool event's output alone, as recorded from the real service.
    ToolOutputMaskWithoutData,
    /// The masked copy is one character short.
    MaskWrongLength,
    /// The mask also overwrites the character after each match, as in older samples of the real service.
    MaskOverrun,
}

/// Where a 429 says how long to wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RetryAfter {
    Absent,
    /// The `Retry-After` header, in seconds.
    Header(u64),
    /// `error.retry_after`: an interval and a unit such as `second` or `minute`.
    InError(u64, &'static str),
    /// The same object at the top of the body.
    TopLevel(u64, &'static str),
}
