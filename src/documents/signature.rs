//! Tells documents and media apart by their first bytes.

/// PDF readers accept a header that begins within this many bytes.
const PDF_HEADER_WINDOW: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signature {
    Pdf,
    /// DOCX, XLSX and PPTX are ZIP archives.
    Zip,
    /// DOC, XLS and PPT, and any Office file with a password.
    CompoundFile,
}

impl Signature {
    pub fn of(bytes: &[u8]) -> Option<Self> {
        let after_space = bytes.trim_ascii_start();
        let start = &after_space[..after_space.len().min(PDF_HEADER_WINDOW + "%PDF-".len())];
        if after_space.starts_with(b"PK\x03\x04") {
            Some(Self::Zip)
        } else if bytes.starts_with(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1") {
            Some(Self::CompoundFile)
        } else if bytes.starts_with(b"%PDF") || (contains(start, "%PDF-") && contains(bytes, "endobj")) {
            Some(Self::Pdf)
        } else {
            None
        }
    }
}

pub fn is_document(bytes: &[u8]) -> bool {
    Signature::of(bytes).is_some()
}

/// Whether the bytes begin like a picture, a sound or a video.
pub fn is_media(bytes: &[u8]) -> bool {
    infer::is_image(bytes) || infer::is_audio(bytes) || infer::is_video(bytes)
}

fn contains(bytes: &[u8], text: &str) -> bool {
    memchr::memmem::find(bytes, text.as_bytes()).is_some()
}
