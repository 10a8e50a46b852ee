//! The encodings of strings outside a page's content.

use std::borrow::Cow;

use crate::framing::charset;

/// What PDFDocEncoding has from 0x80 on, where it differs from Latin-1.
const FROM_0X80: &str = "•†‡…—–ƒ⁄‹›−‰„“”‘’‚™ﬁﬂŁŒŠŸŽıłœšž\u{fffd}€";

pub fn decode(bytes: &[u8]) -> Cow<'_, str> {
    let has_mark = matches!(bytes, [0xfe, 0xff, ..] | [0xff, 0xfe, ..] | [0xef, 0xbb, 0xbf, ..]);
    if has_mark {
        return charset::decode(bytes);
    }
    // Many programs write UTF-8 without its mark.
    match std::str::from_utf8(bytes) {
        Ok(text) => text.into(),
        Err(_) => bytes.iter().copied().map(character).collect(),
    }
}

fn character(byte: u8) -> char {
    let special = byte.checked_sub(0x80).and_then(|index| FROM_0X80.chars().nth(index.into()));
    special.unwrap_or(char::from(byte))
}
