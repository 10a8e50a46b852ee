//! What the policy does with content that can't be turned into text.

use super::audit::PhaseAudit;
use super::context::RequestContext;
use super::exemption::Exemption;
use crate::config::{Documents, Gate};
use crate::formats::Extraction;
use crate::refusal::{Code, Refusal};

/// Refuses, unless the policy only monitors. The refusal is then recorded and the traffic goes on.
pub fn enforce(
    refusal: Refusal,
    context: &RequestContext<'_>,
    audit: &mut PhaseAudit,
) -> Result<(), Refusal> {
    if !context.is_monitored() {
        return Err(refusal);
    }
    audit.refuse(refusal.code);
    Ok(())
}

/// Applies the policy to the parts of a document that its format could not read.
pub fn check_parts(
    extraction: &mut Extraction,
    context: &RequestContext<'_>,
    audit: &mut PhaseAudit,
) -> Result<(), Refusal> {
    if extraction.too_many_fields {
        return Err(Refusal::because(Code::TooLarge, "the body has too many separate texts"));
    }
    if context.policy.documents == Documents::Skip && !extraction.documents.is_empty() {
        extraction.documents.clear();
        extraction.has_media = true;
    }
    if extraction.has_media {
        check_media(context, audit)?;
    }
    if let Some(why) = extraction.unreadable {
        match context.policy.on_unreadable {
            Gate::Allow => audit.note(Exemption::Unreadable),
            Gate::Block => enforce(Refusal::unreadable(why), context, audit)?,
        }
    }
    Ok(())
}

pub fn check_media(context: &RequestContext<'_>, audit: &mut PhaseAudit) -> Result<(), Refusal> {
    match context.policy.media {
        Gate::Allow => audit.note(Exemption::Media),
        Gate::Block => {
            enforce(Refusal::unreadable("images, audio and files are not allowed"), context, audit)?
        }
    }
    Ok(())
}

/// Whether `on_unreadable` lets through a body or a frame that could not be parsed for this reason.
pub fn may_pass(parse_error: &Refusal, context: &RequestContext<'_>) -> bool {
    parse_error.code == Code::UnreadableContent && context.policy.on_unreadable == Gate::Allow
}
