//! Reads an uploaded file or a form's field as what its bytes say it is.

use crate::documents::{is_document, is_media};
use crate::exchange::exemption::Exemption;
use crate::exchange::hold::{ParsedFrame, Syntax};
use crate::formats::{Attachment, Endpoint, Field, Origin, Seal};
use crate::framing::{Framing, charset, media_type};
use crate::json::{self, Document};
use crate::refusal::{Code, Refusal};
use crate::segment::{Age, Kind, Segment};

/// Frames and their texts together. A batch of 50,000 lines with a few texts each stays below it.
const MOST_PIECES: usize = 400_000;
const TEXT_EXTENSIONS: [&str; 9] = ["txt", "md", "csv", "tsv", "json", "jsonl", "html", "xml", "yaml"];

/// What a request says of a file. It can make more of the file be scanned, but never less.
#[derive(Clone, Copy, Default)]
pub struct Label {
    /// A provider gives such a file to the model as text, whatever its bytes are.
    pub is_text: bool,
    pub is_prompt: bool,
    pub is_batch: bool,
    /// A mask can't be written into it.
    pub is_fixed: bool,
}

/// The frames of an upload so far.
#[derive(Default)]
pub struct Frames {
    frames: Vec<ParsedFrame>,
    pieces: usize,
}

impl Label {
    pub fn of_body(content_type: &str) -> Self {
        Self { is_text: is_text_type(content_type), ..Self::default() }
    }

    pub fn of_part(content_type: &str, filename: Option<&str>) -> Self {
        let has_text_name = match filename {
            Some(name) => {
                let extension = name.rsplit('.').next().unwrap_or_default().to_ascii_lowercase();
                TEXT_EXTENSIONS.contains(&extension.as_str())
            }
            None => content_type.is_empty(),
        };
        Self { is_text: has_text_name || is_text_type(content_type), ..Self::default() }
    }
}

impl Frames {
    /// Adds bytes that are not content, such as a part's headers, with the text that is in them.
    pub fn add_framing(&mut self, bytes: &[u8], texts: Vec<String>) -> Result<(), Refusal> {
        let mut frame = ParsedFrame::without_text(bytes.to_vec(), Framing::Whole, Exemption::Structural);
        frame
            .extraction
            .fields
            .extend(texts.into_iter().filter(|text| !text.trim().is_empty()).map(fixed_field));
        self.add(frame, Label::default())
    }

    pub fn add_file(&mut self, bytes: Vec<u8>, label: Label) -> Result<(), Refusal> {
        let is_labelled_text = label.is_text || label.is_prompt || label.is_batch;
        let (is_document, has_nul) = (is_document(&bytes), bytes.contains(&0));
        let is_gibberish = !has_nul && !is_document && charset::is_legacy_code_page(&bytes);
        if is_gibberish && (is_labelled_text || !bytes.iter().any(is_control)) {
            return Err(Refusal::unreadable("a text file seems to be in a legacy code page; send UTF-8"));
        }
        let is_text = is_labelled_text || is_text(&bytes);
        if is_document {
            let mut frame = ParsedFrame::without_text(Vec::new(), Framing::Whole, Exemption::Media);
            let origin = Origin::outside_document();
            let document =
                Attachment { bytes: bytes.clone(), kind: Kind::User, age: Age::Newest, tool: None, origin };
            frame.extraction.documents.push(document);
            if !is_text {
                return self.add(ParsedFrame { bytes, ..frame }, label);
            }
            // One reader could take this file for a document and another for text, so it is judged as both.
            self.add(frame, label)?;
        } else if !is_text {
            let mut frame = ParsedFrame::without_text(bytes, Framing::Whole, Exemption::Media);
            frame.extraction.has_media = true;
            return self.add(frame, label);
        }
        // A mask would write the text back in another encoding.
        let label = Label { is_fixed: label.is_fixed || std::str::from_utf8(&bytes).is_err(), ..label };
        if label.is_batch || (!label.is_prompt && starts_with_json_line(&bytes)) {
            return self.add_lines(&bytes, label);
        }
        let wide_text =
            if has_nul && !is_document { charset::without_nuls(&charset::decode(&bytes)) } else { None };
        let mut frame = read_text(bytes)?;
        frame.extraction.fields.extend(wide_text.map(fixed_field));
        self.add(frame, label)
    }

    pub fn finish(self) -> Vec<ParsedFrame> {
        self.frames
    }

    /// Each line is read in the format that it names, or else in the one whose shape it has.
    fn add_lines(&mut self, bytes: &[u8], label: Label) -> Result<(), Refusal> {
        for (index, line) in bytes.split_inclusive(|&byte| byte == b'\n').enumerate() {
            let frame = match read_json(line.to_vec(), Framing::Ndjson, Syntax::Json) {
                // In a row of data, the keys and numbers are text too.
                Ok(frame) if frame.is_free_form() && !label.is_batch && !looks_like_batch_line(line) => {
                    read_text(frame.bytes)?
                }
                Ok(frame) => frame,
                Err(refusal) if refusal.code == Code::TooLarge => return Err(refusal),
                // A forgiving provider might find files or token ids in it, which a scan of its text would miss.
                Err(refusal) if label.is_batch || looks_like_batch_line(line) => {
                    let reason = refusal.reason.unwrap_or_default();
                    return Err(Refusal::unreadable(format!("in line {} of the batch, {reason}", index + 1)));
                }
                Err(_) => read_broken_line(line)?,
            };
            self.add(frame, label)?;
        }
        Ok(())
    }

    fn add(&mut self, mut frame: ParsedFrame, label: Label) -> Result<(), Refusal> {
        self.pieces += 1 + frame.extraction.fields.len() + frame.extraction.documents.len();
        if self.pieces > MOST_PIECES {
            return Err(Refusal::because(Code::TooLarge, "the upload has too many lines or texts; split it"));
        }
        for field in &mut frame.extraction.fields {
            if frame.syntax == Syntax::Text {
                field.segment.prose = label.is_prompt;
            }
            if label.is_fixed {
                field.origin.seal = Seal::Fixed;
            }
        }
        self.frames.push(frame);
        Ok(())
    }
}

fn read_text(bytes: Vec<u8>) -> Result<ParsedFrame, Refusal> {
    read_json(bytes, Framing::Whole, Syntax::Text)
}

/// A line that is not JSON, in a file that is no batch. Its escapes must hide nothing.
fn read_broken_line(line: &[u8]) -> Result<ParsedFrame, Refusal> {
    let mut frame = read_text(line.to_vec())?;
    let text = charset::decode_utf8(line);
    if text.contains("\\u") {
        frame.extraction.fields.push(fixed_field(json::unquote(&text).into_owned()));
    }
    Ok(frame)
}

fn read_json(bytes: Vec<u8>, framing: Framing, syntax: Syntax) -> Result<ParsedFrame, Refusal> {
    let mut endpoint = Endpoint::of("");
    let extraction = match framing.open(&bytes)?.payload {
        Some(payload) => {
            let json = syntax.to_json(&payload).ok_or(Code::UnreadableContent)?;
            endpoint.read_request(Document::parse(&json)?.root())
        }
        None => Default::default(),
    };
    let empty = ParsedFrame::without_text(bytes, framing, Exemption::Structural);
    Ok(ParsedFrame { syntax, extraction, format: Some(endpoint.format), ..empty })
}

fn fixed_field(text: String) -> Field {
    let segment = Segment { prose: false, ..Segment::prose(Kind::User, Age::Newest, text) };
    Field { segment, origin: Origin::outside_document(), channel: None }
}

/// Text may begin like a picture or a sound, and a picture or a sound may happen to be valid UTF-8.
fn is_text(bytes: &[u8]) -> bool {
    if is_document(bytes) && (bytes.starts_with(b"%PDF") || !is_printable(bytes)) {
        return false;
    }
    let looks_like_media = is_media(bytes);
    let has_utf16_mark = matches!(bytes, [0xff, 0xfe, ..] | [0xfe, 0xff, ..]);
    if looks_like_media && !has_utf16_mark { is_printable(bytes) } else { !charset::is_binary(bytes) }
}

fn is_printable(bytes: &[u8]) -> bool {
    !bytes.iter().any(is_control) && std::str::from_utf8(bytes).is_ok()
}

fn is_control(byte: &u8) -> bool {
    byte.is_ascii_control() && !byte.is_ascii_whitespace()
}

fn is_text_type(content_type: &str) -> bool {
    let media_type = media_type(content_type);
    media_type.starts_with("text/")
        || ["json", "jsonl", "/xml", "yaml"].iter().any(|end| media_type.ends_with(end))
}

fn starts_with_json_line(bytes: &[u8]) -> bool {
    let bytes = bytes.strip_prefix(charset::UTF8_MARK).unwrap_or(bytes).trim_ascii_start();
    let first_line = &bytes[..memchr::memchr(b'\n', bytes).unwrap_or(bytes.len())];
    // Templates begin with braces too.
    matches!(first_line.trim_ascii_end(), [b'{', second, .., b'}'] if !b"{%#".contains(second))
}

fn looks_like_batch_line(line: &[u8]) -> bool {
    let line = charset::decode_utf8(line);
    let line = json::unquote(&line);
    ["\"custom_id\"", "\"contents\"", "\"modelInput\""].iter().any(|key| line.contains(key))
}
