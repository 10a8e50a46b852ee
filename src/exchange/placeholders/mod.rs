//! Reversible masks: the values that a request hides behind placeholders, for its reply to get them back.
//!
//! Nothing is stored. A client sends its values again with each turn, and a placeholder is a keyed hash of its value.

mod hide;
mod quoting;
mod restore;
mod syntax;
mod values;

pub use syntax::{LONGEST as LONGEST_PLACEHOLDER, unfinished_from};
pub use values::{Counts, Placeholders};
