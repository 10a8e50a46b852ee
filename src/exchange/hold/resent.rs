//! Finds the documents of a prompt that the user has written past.

use super::message_place::MessagePlace;
use super::parsed::ParsedFrame;
use crate::formats::Attachment;
use crate::json::Document;
use crate::segment::{Age, Kind};

/// Finding a message takes a walk through the conversation.
const MOST_DOCUMENTS: usize = 32;

impl ParsedFrame {
    /// A client sends a refused message again, with a newer one after it. Its documents then count as history, so
    /// that a blocked one can be replaced.
    pub fn age_resent_documents(&mut self) {
        let is_in_prompt = |document: &Attachment| document.kind == Kind::User && document.age == Age::Newest;
        if !self.extraction.documents.iter().any(is_in_prompt) {
            return;
        }
        let Some(newest) = self
            .extraction
            .fields
            .iter()
            .rfind(|field| field.segment.kind == Kind::User && field.segment.prose)
        else {
            return;
        };
        let Some(payload) = self.framing.open(&self.bytes).ok().and_then(|contents| contents.payload) else {
            return;
        };
        let Ok(body) = Document::parse(&payload) else { return };
        let Some(newest) = MessagePlace::of(body.root(), newest.origin.span()) else { return };
        for document in self.extraction.documents.iter_mut().rev().take(MOST_DOCUMENTS) {
            let is_earlier = |place: MessagePlace| {
                place.conversation == newest.conversation && place.message < newest.message
            };
            if is_in_prompt(document)
                && MessagePlace::of(body.root(), document.origin.span()).is_some_and(is_earlier)
            {
                document.age = Age::History;
            }
        }
    }
}
