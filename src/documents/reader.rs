//! Reads a file as what its bytes say it is, and then the files embedded in it.

use super::contents::{Collector, Contents, OverLimit};
use super::signature::Signature;
use super::{office, pdf};
use crate::framing::charset;

/// A workbook in a presentation in a PDF has a depth of two.
const DEEPEST_EMBEDDING: usize = 4;

pub fn read(bytes: Vec<u8>) -> Result<Contents, OverLimit> {
    let mut collector = Collector::default();
    read_file(bytes, 0, &mut collector)?;
    Ok(collector.finish())
}

fn read_file(bytes: Vec<u8>, depth: usize, collector: &mut Collector) -> Result<(), OverLimit> {
    if depth > DEEPEST_EMBEDDING {
        return Err(OverLimit::Nesting);
    }
    match Signature::of(&bytes) {
        Some(Signature::Pdf) => pdf::read(bytes, collector)?,
        Some(Signature::Zip) => office::read(bytes, collector)?,
        Some(Signature::CompoundFile) => collector.count_unread_page(),
        None if charset::is_binary(&bytes) => collector.count_unread_page(),
        None => collector.add_aside(&charset::decode(&bytes))?,
    }
    for file in collector.take_embedded_files() {
        read_file(file, depth + 1, collector)?;
    }
    Ok(())
}
