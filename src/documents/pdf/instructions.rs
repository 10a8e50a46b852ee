//! The instructions of a content stream, also those after a syntax error.

use hayro_syntax::content::UntypedIter;
use hayro_syntax::object::Object;

use crate::documents::contents::OverLimit;

/// The parser stops alike at the end and at an error. An operator appended to the content tells them apart.
const END: &[u8] = b"end-of-content";
/// Content with more errors than this is noise.
const MOST_ERRORS: usize = 4096;

#[derive(Default)]
pub struct Content(Vec<u8>);

#[derive(PartialEq, Eq)]
pub enum Syntax {
    Sound,
    /// Some bytes had to be skipped.
    Damaged,
}

impl Content {
    pub fn append(&mut self, stream: &[u8]) {
        self.0.reserve(stream.len() + 1 + END.len());
        self.0.extend_from_slice(stream);
        self.0.push(b'\n');
    }

    /// Calls `visit` with each operator and its operands. Viewers go on after an error, so this does too.
    pub fn walk(
        mut self,
        mut visit: impl FnMut(&[u8], &[&Object<'_>]) -> Result<(), OverLimit>,
    ) -> Result<Syntax, OverLimit> {
        self.0.extend_from_slice(END);
        let mut position = 0;
        for errors in 0..MOST_ERRORS {
            let mut instructions = UntypedIter::new(self.0.get(position..).unwrap_or_default());
            while let Some(instruction) = instructions.next() {
                let operator: &[u8] = instruction.operator;
                position = self.end_of(operator).unwrap_or(position);
                if position == self.0.len() {
                    return Ok(if errors == 0 { Syntax::Sound } else { Syntax::Damaged });
                }
                visit(operator, &Vec::from_iter(instruction.operands()))?;
            }
            position += 1;
        }
        Ok(Syntax::Damaged)
    }

    /// Where an operator ends. The parser gives no positions, but its operators are slices of the content.
    fn end_of(&self, operator: &[u8]) -> Option<usize> {
        Some(self.0.element_offset(operator.last()?)? + 1)
    }
}
