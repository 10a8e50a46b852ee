//! The text of PDF, Word, Excel and PowerPoint files.
//!
//! `sandbox` starts a `child` process for each file, in which `reader` hands the bytes to `pdf` or `office`.
//! No parser in this module runs in the service's own process.

mod child;
mod contents;
mod office;
mod pdf;
mod reader;
mod sandbox;
mod signature;
mod xml;

pub(crate) use child::run_if_child;
pub(crate) use contents::{Contents, MOST_TEXT_BYTES};
pub(crate) use sandbox::{MOST_CHILDREN, extract};
pub(crate) use signature::{is_document, is_media};

#[cfg(test)]
mod tests;
