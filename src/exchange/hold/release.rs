//! The one way by which a client's or an upstream's bytes leave the service.

use crate::exchange::audit::PhaseAudit;
use crate::exchange::exemption::Exemption;

/// What bytes need in order to leave.
pub enum Permit {
    Judged(Judged),
    Exempt(Exemption),
}

/// Proof that each segment of a frame has its outcome. Only the hold can make one.
pub struct Judged {
    /// The frame with the outcomes applied, if they change it.
    pub(super) edited: Option<Vec<u8>>,
}

/// Bytes that may leave. The code that answers the proxy takes nothing else.
#[derive(Default)]
#[must_use]
pub struct Released {
    bytes: Vec<u8>,
    is_changed: bool,
}

pub fn release(bytes: Vec<u8>, permit: Permit, audit: &mut PhaseAudit) -> Released {
    match permit {
        Permit::Judged(Judged { edited: Some(edited) }) => Released { bytes: edited, is_changed: true },
        Permit::Judged(Judged { edited: None }) => Released { bytes, is_changed: false },
        Permit::Exempt(exemption) => {
            audit.note(exemption);
            Released { bytes, is_changed: false }
        }
    }
}

impl Released {
    /// Bytes that the service wrote itself, such as an error or a keep-alive.
    pub fn own(bytes: Vec<u8>) -> Self {
        Self { bytes, is_changed: true }
    }

    pub fn append(&mut self, more: Self) {
        self.is_changed |= more.is_changed;
        if self.bytes.is_empty() {
            self.bytes = more.bytes;
        } else {
            self.bytes.extend(more.bytes);
        }
    }

    /// Says that the headers which came with these bytes no longer describe them.
    pub fn changed(self) -> Self {
        Self { is_changed: true, ..self }
    }

    /// The compressed form in which these bytes came, unless they were changed since.
    pub fn or_as_compressed(self, compressed: Vec<u8>) -> Self {
        if self.is_changed { self } else { Self { bytes: compressed, ..self } }
    }

    pub fn is_changed(&self) -> bool {
        self.is_changed
    }

    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }
}
