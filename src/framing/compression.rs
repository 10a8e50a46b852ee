//! Content encodings, decoded as the bytes arrive and under a size limit.

use std::borrow::Cow;
use std::io::{self, Write};

use brotli_decompressor::DecompressorWriter;
use flate2::write::MultiGzDecoder;
use flate2::{Decompress, FlushDecompress, Status};
use zstd::stream::{raw, zio};

use crate::refusal::{Code, Refusal};

const MAX_STACKED: usize = 3;
/// A 32 MiB window, past the 8 MiB that HTTP allows, so that a tiny body can't claim gigabytes.
const ZSTD_WINDOW_LOG: u32 = 25;
/// Opens a variant that HTTP does not have, whose decoder fills up to a gigabyte before it puts out a byte.
const BROTLI_LARGE_WINDOW: u8 = 0x11;
/// More than a decoder takes in before it puts anything out: a zstd block has up to 128 KiB.
const SLACK: usize = 256 * 1024;
const SLICE: usize = 16 * 1024;

/// Undoes the encodings of one body.
pub struct Decoder {
    /// From the outermost encoding to the innermost.
    layers: Vec<Layer>,
}

struct Layer {
    stage: Stage,
    taken: usize,
    given: usize,
}

enum Stage {
    Gzip(Box<MultiGzDecoder<Sink>>),
    Deflate(Box<Inflater>),
    Brotli { decoder: Box<DecompressorWriter<Sink>>, has_begun: bool },
    Zstd(Box<zio::Writer<Sink, raw::Decoder<'static>>>),
}

impl Decoder {
    /// `None` when the body is not encoded.
    pub fn new(content_encoding: &str) -> Result<Option<Self>, Refusal> {
        let names = content_encoding.split(',').map(|name| name.trim().to_ascii_lowercase());
        let names: Vec<_> = names.filter(|name| !matches!(name.as_str(), "" | "identity")).collect();
        let layer = |name: &String| Some(Layer { stage: Stage::new(name)?, taken: 0, given: 0 });
        let layers = names.iter().rev().take(MAX_STACKED).map(layer).collect::<Option<Vec<_>>>();
        match layers.filter(|layers| layers.len() == names.len()) {
            Some(layers) => Ok((!layers.is_empty()).then_some(Self { layers })),
            None => Err(Refusal::unreadable("the content encoding is not gzip, deflate, br or zstd")),
        }
    }

    /// Decodes the next bytes, which may give at most `limit` bytes. `last` also checks the stream's end.
    pub fn decode(&mut self, bytes: &[u8], last: bool, limit: usize) -> Result<Vec<u8>, Refusal> {
        let Some((innermost, outer)) = self.layers.split_last_mut() else { return Ok(Vec::new()) };
        let allowance = roughly_as_much(outer.first().map_or(0, |first| first.taken) + bytes.len());
        let mut bytes = Cow::from(bytes);
        for layer in outer {
            // Compressed data does not compress again, unless it is made to keep the next decoder busy.
            bytes = layer.decode(&bytes, last, limit.min(allowance.saturating_sub(layer.given)))?.into();
        }
        innermost.decode(&bytes, last, limit)
    }

    /// The memory of the windows, which fill with what has been decoded.
    pub fn bytes(&self) -> usize {
        self.layers.iter().map(|layer| layer.stage.largest_window().min(layer.given)).sum()
    }
}

impl Layer {
    fn decode(&mut self, mut bytes: &[u8], last: bool, limit: usize) -> Result<Vec<u8>, Refusal> {
        self.stage.sink().limit = limit;
        loop {
            let slice;
            (slice, bytes) = bytes.split_at(bytes.len().min(SLICE));
            let outcome = self.stage.write(slice, last && bytes.is_empty());
            let sink = self.stage.sink();
            if sink.overflowed {
                return Err(Code::TooLarge.into());
            }
            outcome.map_err(|_| Refusal::unreadable("the compressed body is damaged or cut short"))?;
            self.taken += slice.len();
            if self.taken > roughly_as_much(self.given + sink.bytes.len()) {
                return Err(Refusal::because(Code::TooLarge, "the compressed body is mostly padding"));
            }
            if bytes.is_empty() {
                self.given += sink.bytes.len();
                return Ok(std::mem::take(sink).bytes);
            }
        }
    }
}

/// Allows for a stream of tiny events that are compressed one by one.
fn roughly_as_much(bytes: usize) -> usize {
    bytes.saturating_mul(4).saturating_add(SLACK)
}

/// The part of an `accept-encoding` header that can be decoded, if that is not all of it.
pub fn readable_offers(accept_encoding: &str) -> Option<String> {
    let is_readable = |offer: &&str| {
        let name = super::media_type(offer);
        matches!(name.as_str(), "" | "identity" | "gzip" | "x-gzip" | "deflate" | "br" | "zstd")
    };
    let (readable, others): (Vec<_>, Vec<_>) =
        accept_encoding.split(',').map(str::trim).partition(is_readable);
    (!others.is_empty())
        .then(|| if readable.is_empty() { "identity".to_owned() } else { readable.join(", ") })
}

impl Stage {
    fn new(name: &str) -> Option<Self> {
        Some(match name {
            "gzip" | "x-gzip" => Self::Gzip(Box::new(MultiGzDecoder::new(Sink::default()))),
            "deflate" => Self::Deflate(Box::default()),
            "br" => {
                let decoder = Box::new(DecompressorWriter::new(Sink::default(), 16 * 1024));
                Self::Brotli { decoder, has_begun: false }
            }
            "zstd" => {
                let mut decoder = raw::Decoder::new().ok()?;
                decoder.set_parameter(raw::DParameter::WindowLogMax(ZSTD_WINDOW_LOG)).ok()?;
                Self::Zstd(Box::new(zio::Writer::new(Sink::default(), decoder)))
            }
            _ => return None,
        })
    }

    fn largest_window(&self) -> usize {
        match self {
            Self::Gzip(_) | Self::Deflate(_) => 1 << 15,
            Self::Brotli { .. } => 1 << 24,
            Self::Zstd(_) => 1 << ZSTD_WINDOW_LOG,
        }
    }

    fn sink(&mut self) -> &mut Sink {
        match self {
            Self::Gzip(decoder) => decoder.get_mut(),
            Self::Deflate(decoder) => &mut decoder.sink,
            Self::Brotli { decoder, .. } => decoder.get_mut(),
            Self::Zstd(decoder) => decoder.writer_mut(),
        }
    }

    fn write(&mut self, bytes: &[u8], last: bool) -> io::Result<()> {
        fn feed<W: Write>(
            decoder: &mut W,
            bytes: &[u8],
            finish: Option<fn(&mut W) -> io::Result<()>>,
        ) -> io::Result<()> {
            decoder.write_all(bytes)?;
            finish.unwrap_or(W::flush)(decoder)
        }
        match self {
            Self::Gzip(decoder) => feed(&mut **decoder, bytes, last.then_some(MultiGzDecoder::try_finish)),
            Self::Brotli { has_begun: false, .. } if bytes.first() == Some(&BROTLI_LARGE_WINDOW) => {
                Err(io::ErrorKind::InvalidData.into())
            }
            Self::Brotli { decoder, has_begun } => {
                *has_begun |= !bytes.is_empty();
                feed(&mut **decoder, bytes, last.then_some(DecompressorWriter::close))
            }
            Self::Zstd(decoder) => feed(&mut **decoder, bytes, last.then_some(zio::Writer::finish)),
            Self::Deflate(decoder) => decoder.write(bytes, last),
        }
    }
}

/// HTTP's `deflate` has a zlib header, which some senders leave out.
#[derive(Default)]
struct Inflater {
    state: Option<Decompress>,
    ended: bool,
    sink: Sink,
}

impl Inflater {
    fn write(&mut self, mut bytes: &[u8], last: bool) -> io::Result<()> {
        if let (None, Some(first)) = (&self.state, bytes.first()) {
            self.state = Some(Decompress::new(first & 0x8f == 0x08));
        }
        let mut output = Vec::with_capacity(16 * 1024);
        while let Some(state) = self.state.as_mut().filter(|_| !self.ended) {
            let before = state.total_in();
            output.clear();
            self.ended =
                state.decompress_vec(bytes, &mut output, FlushDecompress::None)? == Status::StreamEnd;
            let taken = (state.total_in() - before) as usize;
            bytes = &bytes[taken..];
            self.sink.write_all(&output)?;
            if taken == 0 && output.is_empty() {
                break;
            }
        }
        if bytes.is_empty() && (self.ended || !last) {
            Ok(())
        } else {
            Err(io::ErrorKind::InvalidData.into())
        }
    }
}

#[derive(Default)]
struct Sink {
    bytes: Vec<u8>,
    limit: usize,
    overflowed: bool,
}

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.overflowed |= self.bytes.len() + bytes.len() > self.limit;
        if self.overflowed {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        self.bytes.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use flate2::Compression;
    use flate2::read::{DeflateEncoder, GzEncoder, ZlibEncoder};

    use super::*;

    fn encodings(plain: &[u8]) -> Vec<(&'static str, Vec<u8>)> {
        let read = |reader: &mut dyn Read| {
            let mut bytes = Vec::new();
            reader.read_to_end(&mut bytes).unwrap();
            bytes
        };
        let gzip = read(&mut GzEncoder::new(plain, Compression::fast()));
        vec![
            ("deflate", read(&mut ZlibEncoder::new(plain, Compression::fast()))),
            ("deflate", read(&mut DeflateEncoder::new(plain, Compression::fast()))),
            ("br", read(&mut brotli::CompressorReader::new(plain, 4096, 2, 20))),
            ("zstd", zstd::encode_all(plain, 1).unwrap()),
            ("gzip, ZSTD", zstd::encode_all(&gzip[..], 1).unwrap()),
            ("gzip", gzip),
        ]
    }

    fn decode(name: &str, bytes: &[u8], chunk: usize, limit: usize) -> Result<Vec<u8>, Code> {
        let mut decoder = Decoder::new(name).unwrap().unwrap();
        let mut plain = Vec::new();
        for (bytes, last) in bytes.chunks(chunk).map(|bytes| (bytes, false)).chain([(&[][..], true)]) {
            plain.extend(decoder.decode(bytes, last, limit).map_err(|refusal| refusal.code)?);
        }
        Ok(plain)
    }

    #[test]
    fn each_encoding_decodes_in_any_chunks() {
        let plain = "some text that repeats, ".repeat(5000);
        for (name, bytes) in encodings(plain.as_bytes()) {
            for chunk in [1, 7, bytes.len()] {
                assert!(
                    decode(name, &bytes, chunk, plain.len()).as_deref() == Ok(plain.as_bytes()),
                    "{name}, {chunk}"
                );
            }
        }
    }

    #[test]
    fn bombs_cut_streams_and_hidden_endings_are_refused() {
        for (name, bytes) in encodings(&[b'a'; 500_000]) {
            assert_eq!(decode(name, &bytes, 1 << 20, 100_000), Err(Code::TooLarge), "{name}");
            for damaged in [&bytes[..bytes.len() - 1], &[&bytes[..], b"more text"].concat()] {
                assert_eq!(
                    decode(name, damaged, 1 << 20, 1 << 20).err(),
                    Some(Code::UnreadableContent),
                    "{name}"
                );
            }
        }
    }

    #[test]
    fn text_that_does_not_compress_is_no_padding() {
        let mut random = fastrand::Rng::with_seed(1);
        let plain: Vec<u8> = std::iter::repeat_with(|| random.u8(..)).take(2 * SLACK).collect();
        for (name, bytes) in encodings(&plain) {
            for chunk in [1000, bytes.len()] {
                assert!(decode(name, &bytes, chunk, 1 << 20).as_ref() == Ok(&plain), "{name}, {chunk}");
            }
        }
    }

    #[test]
    fn a_brotli_window_past_the_standard_is_refused() {
        let large = brotli::enc::BrotliEncoderParams {
            large_window: true,
            lgwin: 30,
            quality: 2,
            ..Default::default()
        };
        let mut bytes = Vec::new();
        brotli::BrotliCompress(&mut &b"some text"[..], &mut bytes, &large).unwrap();
        for chunk in [1, bytes.len()] {
            assert_eq!(decode("br", &bytes, chunk, 100), Err(Code::UnreadableContent));
        }
    }

    #[test]
    fn unknown_encodings_are_refused_and_not_offered() {
        assert!(Decoder::new("gzip, compress").is_err());
        assert_eq!(readable_offers("gzip;q=1, dcz, br").as_deref(), Some("gzip;q=1, br"));
        assert_eq!(readable_offers("gzip, deflate"), None);
    }
}
