//! Where each direction of an exchange stands.

use super::exemption::Exemption;
use super::guarded_reply::GuardedReply;
use super::held_reply::HeldReply;
use super::held_request::HeldRequest;
use super::message::Headers;
use super::relay::Relay;

pub enum RequestState {
    Unseen,
    AwaitingBody(Headers),
    /// Its body will pass unread.
    Relayed(Exemption),
    /// It waits for its verdict.
    Held(Box<HeldRequest>),
    /// It has gone on, and its reply waits for its verdict: `prompt_scan: parallel`.
    Racing(Box<HeldRequest>),
    /// It has gone on, and its verdict is only recorded: monitor mode.
    Shadowed(Box<HeldRequest>),
    Done,
}

pub enum ReplyState {
    Awaited,
    /// Its head suggests this exemption, which its first bytes have to bear out.
    Sniffing(Relay, Exemption, Headers),
    /// It passes unread.
    Relayed(Relay, Exemption),
    /// The client gets what the hold releases.
    Guarded(Box<GuardedReply>),
    /// It passes at once, and a copy is judged: monitor mode.
    Shadowed(Relay, Box<HeldReply>),
    Done(Ending),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    /// The reply was passed on whole, or is none of this service's business.
    Delivered,
    Refused,
    HungUp,
}

impl ReplyState {
    pub fn relay(&mut self) -> Option<&mut Relay> {
        match self {
            Self::Sniffing(relay, ..) | Self::Relayed(relay, _) | Self::Shadowed(relay, _) => Some(relay),
            Self::Guarded(guarded) => Some(&mut guarded.relay),
            Self::Awaited | Self::Done(_) => None,
        }
    }

    pub fn held(&mut self) -> Option<&mut HeldReply> {
        match self {
            Self::Guarded(guarded) => Some(&mut guarded.held),
            Self::Shadowed(_, held) => Some(held),
            Self::Awaited | Self::Sniffing(..) | Self::Relayed(..) | Self::Done(_) => None,
        }
    }

    /// How the reply has ended for the proxy. A shadowed one may still be in the hold then.
    pub fn ending(&self) -> Option<Ending> {
        match self {
            Self::Done(ending) => Some(*ending),
            Self::Shadowed(relay, _) if relay.has_ended() => Some(Ending::Delivered),
            _ => None,
        }
    }
}
