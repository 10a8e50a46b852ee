//! Content encodings and character sets.

use std::io::Read;

use flate2::Compression;
use flate2::read::{DeflateEncoder, GzEncoder, MultiGzDecoder, ZlibEncoder};

use super::Choices;
use crate::framing::charset;
use crate::framing::compression::Decoder;

const LIMIT: usize = 1 << 16;

/// A body decodes to what other decoders make of it, under its limit, or it is refused.
pub fn decoding(input: &[u8]) {
    let (mut choices, payload) = Choices::split(input);
    let (name, chunk) =
        (choices.among(&["gzip", "deflate", "br", "zstd", "gzip, zstd"]), choices.chunk_size());
    let mut encoded = payload.to_vec();
    if choices.below(2) == 1
        && let Some(compressed) = compress(name, payload, choices.below(2) == 1)
    {
        assert!(payload.len() > LIMIT / 2 || decode(name, &compressed, chunk).as_deref() == Some(payload));
        encoded = compressed;
        let at = choices.below(256) * encoded.len() / 256;
        encoded[at] ^= choices.below(256) as u8;
    }
    let whole = decode(name, &encoded, usize::MAX);
    if let Some(whole) = &whole {
        assert!(whole.len() <= LIMIT);
        assert!(decode(name, &encoded, chunk).is_none_or(|chunked| chunked == *whole));
        let reference = match name {
            "gzip" => read(MultiGzDecoder::new(&encoded[..])),
            "br" => read(brotli_decompressor::Decompressor::new(&encoded[..], 4096)),
            "zstd" => zstd::decode_all(&encoded[..]).ok(),
            _ => None,
        };
        assert!(reference.is_none_or(|reference| reference == *whole));
    }
    character_sets(payload);
}

fn character_sets(bytes: &[u8]) {
    let ascii = |bytes: &[u8]| bytes.iter().copied().filter(u8::is_ascii).collect::<Vec<_>>();
    assert_eq!(ascii(charset::decode_utf8(bytes).as_bytes()), ascii(bytes));

    let text = format!("{{{}", charset::decode(bytes).replace('\0', ""));
    assert_eq!(charset::decode(text.as_bytes()), text);
    for marked in [text.clone(), format!("\u{feff}{text}")] {
        for unit in [u16::to_le_bytes, u16::to_be_bytes] {
            assert_eq!(charset::decode(&Vec::from_iter(marked.encode_utf16().flat_map(unit))), text);
        }
    }
}

pub(super) fn compress(name: &str, plain: &[u8], is_bare: bool) -> Option<Vec<u8>> {
    match name {
        "gzip" => read(GzEncoder::new(plain, Compression::fast())),
        "deflate" if is_bare => read(DeflateEncoder::new(plain, Compression::fast())),
        "deflate" => read(ZlibEncoder::new(plain, Compression::fast())),
        "zstd" => zstd::bulk::compress(plain, 1).ok(),
        "gzip, zstd" => compress("zstd", &compress("gzip", plain, false)?, false),
        _ => None,
    }
}

fn decode(name: &str, bytes: &[u8], chunk: usize) -> Option<Vec<u8>> {
    let (mut decoder, mut plain) = (Decoder::new(name).unwrap().unwrap(), Vec::new());
    for (bytes, last) in bytes.chunks(chunk).map(|bytes| (bytes, false)).chain([(&[][..], true)]) {
        plain.extend(decoder.decode(bytes, last, LIMIT.checked_sub(plain.len()).unwrap()).ok()?);
    }
    Some(plain)
}

fn read(mut reader: impl Read) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes).ok().map(|_| bytes)
}
