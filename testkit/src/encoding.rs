//! Content encodings, as a client or a provider would apply them.

use std::io::{Read, Write};

use bytes::Bytes;
use flate2::Compression;
use flate2::write::{GzEncoder, ZlibEncoder};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Gzip,
    Deflate,
    Brotli,
    Zstd,
}

impl Encoding {
    pub const ALL: [Self; 4] = [Self::Gzip, Self::Deflate, Self::Brotli, Self::Zstd];

    /// The value of `content-encoding`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Deflate => "deflate",
            Self::Brotli => "br",
            Self::Zstd => "zstd",
        }
    }

    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|encoding| encoding.name() == name)
    }

    pub fn encode(self, plain: &[u8]) -> Vec<u8> {
        self.encode_chunks(&[plain]).concat()
    }

    /// Compresses one stream, flushed so that each chunk can be decoded on arrival.
    pub fn encode_chunks(self, chunks: &[impl AsRef<[u8]>]) -> Vec<Bytes> {
        let (out, level) = (Vec::new(), Compression::fast());
        match self {
            Self::Gzip => flushed(chunks, GzEncoder::new(out, level), |e| e.get_mut(), |e| e.finish()),
            Self::Deflate => flushed(chunks, ZlibEncoder::new(out, level), |e| e.get_mut(), |e| e.finish()),
            Self::Brotli => {
                let encoder = brotli::CompressorWriter::new(out, 4096, 2, 20);
                flushed(chunks, encoder, |e| e.get_mut(), |e| Ok(e.into_inner()))
            }
            Self::Zstd => {
                let encoder = zstd::Encoder::new(out, 1).expect("a zstd encoder");
                flushed(chunks, encoder, |e| e.get_mut(), |e| e.finish())
            }
        }
    }

    pub fn decode(self, encoded: &[u8]) -> Vec<u8> {
        let mut decoder: Box<dyn Read> = match self {
            Self::Gzip => Box::new(flate2::read::MultiGzDecoder::new(encoded)),
            Self::Deflate => Box::new(flate2::read::ZlibDecoder::new(encoded)),
            Self::Brotli => Box::new(brotli::Decompressor::new(encoded, 4096)),
            Self::Zstd => Box::new(zstd::Decoder::new(encoded).expect("a zstd decoder")),
        };
        let mut plain = Vec::new();
        decoder.read_to_end(&mut plain).unwrap_or_else(|error| panic!("not valid {}: {error}", self.name()));
        plain
    }

    /// A body as text, decoded as its headers say.
    pub(crate) fn text_of(headers: &http::HeaderMap, body: &[u8]) -> String {
        match headers.get("content-encoding").and_then(|name| Self::from_name(name.to_str().ok()?)) {
            Some(encoding) => String::from_utf8_lossy(&encoding.decode(body)).into_owned(),
            None => String::from_utf8_lossy(body).into_owned(),
        }
    }
}

fn flushed<E: Write>(
    chunks: &[impl AsRef<[u8]>],
    mut encoder: E,
    output: impl Fn(&mut E) -> &mut Vec<u8>,
    finish: impl FnOnce(E) -> std::io::Result<Vec<u8>>,
) -> Vec<Bytes> {
    let mut pieces = Vec::new();
    for chunk in chunks {
        encoder.write_all(chunk.as_ref()).and_then(|()| encoder.flush()).expect("writing to memory");
        pieces.push(std::mem::take(output(&mut encoder)));
    }
    if let Some(last) = pieces.last_mut() {
        last.extend(finish(encoder).expect("writing to memory"));
    }
    pieces.into_iter().map(Bytes::from).collect()
}
