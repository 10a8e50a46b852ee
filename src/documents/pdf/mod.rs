//! PDF. `interpreter` follows what the pages draw, `font` gives each glyph its letters, and `lines` puts
//! glyphs together into words. `objects` finds the text that no page draws.

mod canvas;
mod font;
mod instructions;
mod interpreter;
mod lines;
mod objects;
mod state;
mod strings;

use std::sync::Arc;

use hayro_syntax::Pdf;

use super::contents::{Collector, OverLimit};
use interpreter::Interpreter;

pub fn read(bytes: Vec<u8>, collector: &mut Collector) -> Result<(), OverLimit> {
    let bytes = Arc::new(bytes);
    let pdf = match Pdf::new(Arc::clone(&bytes)) {
        Ok(pdf) if !pdf.pages().is_empty() => pdf,
        _ => {
            collector.count_unread_page();
            // A text file must not escape its scan by starting like a PDF.
            if let Ok(text) = std::str::from_utf8(&bytes) {
                collector.add_aside(text)?;
            }
            return Ok(());
        }
    };
    let mut interpreter = Interpreter::new(collector);
    for page in pdf.pages().iter() {
        interpreter.read_page(page)?;
    }
    for object in pdf.objects() {
        if let Some(stream) = object.into_stream() {
            interpreter.read_if_never_drawn(&stream)?;
        }
    }
    objects::read(&pdf, collector)
}
