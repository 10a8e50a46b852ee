//! DOCX, XLSX and PPTX. Every part of the archive is read, so that nothing depends on what is shown or linked.

mod part;

use std::io::{Cursor, Read};

use zip::ZipArchive;

use super::contents::{Collector, MOST_UNPACKED_BYTES, OverLimit};
use super::signature::{is_document, is_media};
use crate::framing::charset;
use part::SharedStrings;

/// An archive with one of these is an Office file.
const MAIN_PARTS: [&str; 4] =
    ["[content_types].xml", "word/document.xml", "xl/workbook.xml", "ppt/presentation.xml"];
/// Enough of a part to recognise a picture.
const HEAD_BYTES: u64 = 512;

type Archive = ZipArchive<Cursor<Vec<u8>>>;

pub fn read(bytes: Vec<u8>, collector: &mut Collector) -> Result<(), OverLimit> {
    let Ok(mut archive) = ZipArchive::new(Cursor::new(bytes)) else {
        collector.count_unread_page();
        return Ok(());
    };
    let name = |raw: &[u8]| String::from_utf8_lossy(raw).to_ascii_lowercase();
    let mut parts: Vec<(usize, String)> = archive.file_names_raw().map(name).enumerate().collect();
    let size_of =
        |(index, _): &(usize, String)| archive.by_index_raw(*index).map_or(0, |part| u128::from(part.size()));
    if parts.iter().filter(|(_, name)| !is_decoration(name)).map(size_of).sum::<u128>()
        > MOST_UNPACKED_BYTES as u128
    {
        return Err(OverLimit::Unpacked);
    }
    if !parts.iter().any(|(_, name)| MAIN_PARTS.contains(&name.as_str())) {
        collector.count_unread_page();
        return Ok(());
    }
    if archive.has_duplicate_names() {
        // Only the last part of each name can be opened.
        collector.count_unread_page();
    }
    // Sheets refer to the shared strings, so those come first.
    parts.sort_by_key(|(_, name)| !name.ends_with("sharedstrings.xml"));

    let mut strings = SharedStrings::default();
    for (index, name) in parts {
        let bytes = unpack(&mut archive, index, collector)?;
        if is_document(&bytes) && !is_xml(&bytes) {
            collector.add_embedded_file(bytes);
        } else if is_xml(&bytes) {
            part::read(&charset::decode(&bytes), &mut strings, collector)?;
        } else if !(is_decoration(&name) && bytes.contains(&0)) {
            collector.add_embedded_file(bytes);
        }
    }
    strings.add_unused(collector)
}

/// Gives nothing for a picture, a sound or a video, and as much as there is of a damaged part.
fn unpack(archive: &mut Archive, index: usize, collector: &mut Collector) -> Result<Vec<u8>, OverLimit> {
    let mut bytes = Vec::new();
    let Ok(mut part) = archive.by_index(index) else {
        collector.count_unread_page();
        return Ok(bytes);
    };
    let mut result = part.by_ref().take(HEAD_BYTES).read_to_end(&mut bytes);
    if !is_xml(&bytes) && is_media(&bytes) {
        return Ok(Vec::new());
    }
    if result.is_ok() {
        // The size that the archive states may be false.
        let limit = MOST_UNPACKED_BYTES as u64;
        bytes.reserve_exact(part.size().min(limit) as usize);
        result = part.take(limit).read_to_end(&mut bytes);
    }
    match result {
        Ok(_) => {}
        Err(error) if error.kind() == std::io::ErrorKind::OutOfMemory => return Err(OverLimit::Unpacked),
        Err(_) => collector.count_unread_page(),
    }
    collector.count_unpacked(bytes.len())?;
    Ok(bytes)
}

fn is_xml(bytes: &[u8]) -> bool {
    let bytes = bytes.strip_prefix(charset::UTF8_MARK).unwrap_or(bytes);
    matches!(bytes.trim_ascii_start(), [b'<', ..] | [0xff, 0xfe, b'<', 0, ..] | [0xfe, 0xff, 0, b'<', ..])
}

/// Whether a binary part of this name is a drawing, a font or a printer's settings, and so no unread content.
fn is_decoration(name: &str) -> bool {
    ["/media/", "/fonts/", "/printersettings/", "docprops/thumbnail"].iter().any(|place| name.contains(place))
}
