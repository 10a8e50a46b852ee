//! Reads text files and secrets as editors, shells and Kubernetes write them.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, bail, ensure};

use super::Secret;

/// Keeps a path that names a device or a model by mistake from filling the memory.
const LARGEST_FILE: u64 = 16 << 20;

/// Reads UTF-8, UTF-16 or UTF-32, with or without a byte-order mark. Lines come back ending in `\n`.
pub fn read_text(path: &Path) -> anyhow::Result<String> {
    read_bytes(path)
        .and_then(|bytes| decode(&bytes))
        .with_context(|| format!("can't read {}", path.display()))
}

/// Reads a file that holds one key or token. The error never quotes the file.
pub fn read_secret(path: &Path) -> anyhow::Result<Secret> {
    parse_secret(&read_text(path)?).with_context(|| format!("can't use {}", path.display()))
}

/// Takes a key or token out of the white space and quotes around it.
pub fn parse_secret(text: &str) -> anyhow::Result<Secret> {
    let text = text.trim();
    // `echo "key" > file` keeps its quotes on Windows.
    let unquoted = ['"', '\''].iter().find_map(|&quote| text.strip_prefix(quote)?.strip_suffix(quote));
    let secret = unquoted.unwrap_or(text);
    ensure!(!secret.is_empty(), "it is empty");
    ensure!(!secret.contains('\n'), "it has several lines, but must hold the key alone");
    ensure!(
        secret.bytes().all(|byte| byte.is_ascii_graphic()),
        "it has a space or a character outside ASCII, but must hold the key alone"
    );
    Ok(Secret::new(secret))
}

pub fn read_bytes(path: &Path) -> anyhow::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(LARGEST_FILE + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= LARGEST_FILE, "it is larger than {} MiB", LARGEST_FILE >> 20);
    Ok(bytes)
}

/// Tells the encodings apart as YAML does: by the mark, or by the zero bytes of a first ASCII character.
fn decode(bytes: &[u8]) -> anyhow::Result<String> {
    let text = match bytes {
        [0, 0, 0xFE, 0xFF, ..] | [0, 0, 0, _, ..] => from_utf32(bytes, u32::from_be_bytes)?,
        [0xFF, 0xFE, 0, 0, ..] | [_, 0, 0, 0, ..] => from_utf32(bytes, u32::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, _, ..] => from_utf16(bytes, u16::from_be_bytes)?,
        [0xFF, 0xFE, ..] | [_, 0, ..] => from_utf16(bytes, u16::from_le_bytes)?,
        _ => from_utf8(bytes)?,
    };
    Ok(text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn from_utf8(bytes: &[u8]) -> anyhow::Result<String> {
    match std::str::from_utf8(bytes) {
        Ok(text) => Ok(text.to_owned()),
        Err(error) => {
            let line = 1 + bytes.iter().take(error.valid_up_to()).filter(|&&byte| byte == b'\n').count();
            bail!("line {line} is not UTF-8; save the file as UTF-8")
        }
    }
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> anyhow::Result<String> {
    let (units, rest) = bytes.as_chunks();
    let text = char::decode_utf16(units.iter().copied().map(unit)).collect::<Result<String, _>>();
    text.ok().filter(|_| rest.is_empty()).context("it is broken UTF-16; save the file as UTF-8")
}

fn from_utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> anyhow::Result<String> {
    let (units, rest) = bytes.as_chunks();
    let text = units.iter().copied().map(unit).map(char::from_u32).collect::<Option<String>>();
    text.filter(|_| rest.is_empty()).context("it is broken UTF-32; save the file as UTF-8")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unicode_encoding_gives_the_same_text() {
        for text in ["a: é😀\r\nb: 1\r\n", "\u{FEFF}a: é😀\nb: 1\n"] {
            let encodings: [Vec<u8>; 5] = [
                text.into(),
                text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                text.chars().map(u32::from).flat_map(u32::to_le_bytes).collect(),
                text.chars().map(u32::from).flat_map(u32::to_be_bytes).collect(),
            ];
            for bytes in encodings {
                assert_eq!(decode(&bytes).unwrap(), "a: é😀\nb: 1\n");
            }
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        assert!(decode(b"a: 1\nb: caf\xE9\n").unwrap_err().to_string().starts_with("line 2 is not UTF-8"));
    }

    #[test]
    fn a_secret_loses_its_padding_and_is_never_quoted() {
        for text in ["s3cret", " s3cret \n\n", "\"s3cret\" \n"] {
            assert_eq!(parse_secret(text).unwrap().expose(), "s3cret");
        }
        for text in ["\n", "s3cret\nmore", "key: s3cret", "s3cret\u{200B}"] {
            assert!(!parse_secret(text).unwrap_err().to_string().contains("s3cret"));
        }
    }
}
