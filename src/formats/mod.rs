//! One module per API: where its text is, and how it words an error.
//!
//! Imports run one way. `endpoint` picks among the APIs' modules, those describe their bodies to `reader` with
//! the help of the shared readers (`media`, `prompt`, `tools`), and the reader fills in an `Extraction`.

mod a2a;
mod a2a_errors;
mod anthropic;
mod api;
mod bedrock;
mod client_error;
mod detection;
mod encoded;
mod endpoint;
mod envelope;
mod extraction;
mod format;
mod gemini;
mod gemini_live;
mod generic;
mod json_rpc;
pub mod mcp;
mod media;
mod ollama;
mod openai_chat;
mod openai_completions;
mod openai_embeddings;
mod openai_errors;
mod openai_realtime;
mod openai_responses;
mod openai_responses_socket;
mod origin;
mod prompt;
mod reader;
pub(crate) mod replacement;
mod shapes;
mod socket_api;
mod socket_message;
mod strings;
mod text_context;
mod token_ids;
mod tool_groups;
mod tools;
mod unknown_stream;

pub(crate) use client_error::ClientError;
pub use client_error::Dialect;
pub use detection::FORMATS;
pub(crate) use endpoint::read_unknown_event;
pub use endpoint::{Endpoint, looks_like_reply, model_in_path};
pub(crate) use extraction::Attachment;
pub(crate) use extraction::Extraction;
pub use extraction::{ChannelId, Closes, Field};
pub use format::{Format, Operation};
pub use origin::{Origin, Seal};
pub use reader::ReplyPart;
pub(crate) use socket_api::SocketApi;
pub(crate) use socket_message::{ClientMessage, Place, RefusedTurn, ServerMessage, Speech};

#[deprecated(note = "the former name of `ClientError`")]
pub type Notice = ClientError;
#[deprecated(note = "the former name of `Extraction`")]
pub type Reading = Extraction;

#[cfg(test)]
mod appendix;
#[cfg(test)]
mod tests;
