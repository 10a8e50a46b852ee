//! From bytes to text, the way that lenient servers read them.

use std::borrow::Cow;
use std::collections::HashSet;

use encoding_rs::{SHIFT_JIS, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::refusal::Refusal;

pub const UTF8_MARK: &[u8] = b"\xef\xbb\xbf";

/// Decodes a whole body. The bytes decide, not the content type, as they do for JSON parsers.
pub fn decode(bytes: &[u8]) -> Cow<'_, str> {
    let (encoding, units) = match bytes {
        [0xff, 0xfe, rest @ ..] => (UTF_16LE, rest),
        [0xfe, 0xff, rest @ ..] => (UTF_16BE, rest),
        [b'{' | b'[' | b' ' | b'\t' | b'\r' | b'\n', 0, ..] => (UTF_16LE, bytes),
        [0, b'{' | b'[' | b' ' | b'\t' | b'\r' | b'\n', ..] => (UTF_16BE, bytes),
        _ => return decode_utf8(bytes),
    };
    // A stray last byte is dropped, since a replacement character in its place would make JSON invalid.
    let whole_units = &units[..units.len() - units.len() % 2];
    encoding.decode_without_bom_handling(whole_units).0
}

/// Decodes UTF-8, reading each byte that is not valid there as Windows-1252, which extends Latin-1.
pub fn decode_utf8(bytes: &[u8]) -> Cow<'_, str> {
    let bytes = bytes.strip_prefix(UTF8_MARK).unwrap_or(bytes);
    if let Ok(text) = std::str::from_utf8(bytes) {
        return Cow::Borrowed(text);
    }
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.push_str(&WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0);
    }
    Cow::Owned(text)
}

/// The text without its NULs, if it has any. UTF-16 with no mark and UTF-32 have them between their letters.
pub(crate) fn without_nuls(text: &str) -> Option<String> {
    if text.contains('\0') { Some(text.replace('\0', "")) } else { None }
}

/// Whether a file is neither UTF-8, UTF-16 with its mark, nor Latin-1, which has no NULs in practice.
pub fn is_binary(bytes: &[u8]) -> bool {
    let is_utf16 =
        matches!(bytes, [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [b'{' | b'[', 0, ..] | [0, b'{' | b'[', ..]);
    !is_utf16 && bytes.contains(&0) && std::str::from_utf8(bytes).is_err()
}

/// Refuses a declared character set, such as UTF-7, in which a server would read other text than we do.
pub fn check_declared(content_type: &str) -> Result<(), Refusal> {
    const READABLE: [&str; 11] = [
        "",
        "utf8",
        "usascii",
        "ascii",
        "iso88591",
        "latin1",
        "windows1252",
        "cp1252",
        "utf16",
        "utf16le",
        "utf16be",
    ];
    let is_readable = |name: &str| {
        let name: String = name.chars().filter(char::is_ascii_alphanumeric).collect();
        READABLE.iter().any(|known| name.eq_ignore_ascii_case(known))
    };
    if declared(content_type).all(is_readable) {
        return Ok(());
    }
    Err(Refusal::unreadable("the declared charset is not UTF-8, UTF-16 or Latin-1"))
}

/// Refuses JSON in a code page such as GBK or Windows-1251, which read as Latin-1 would be scanned as gibberish.
pub fn check_undeclared(bytes: &[u8]) -> Result<(), Refusal> {
    let is_narrow_json = matches!(bytes.trim_ascii_start(), [b'{' | b'[', 1..=u8::MAX, ..]);
    if is_narrow_json && (is_legacy_code_page(bytes) || is_json_only_in_shift_jis(bytes)) {
        return Err(Refusal::unreadable("the body seems to be in a legacy code page; send UTF-8"));
    }
    Ok(())
}

/// In Shift JIS, as in GBK and Big5, the second byte of a character can be that of a backslash.
fn is_json_only_in_shift_jis(bytes: &[u8]) -> bool {
    let is_json = |text: &str| serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok();
    std::str::from_utf8(bytes).is_err()
        && !is_json(&decode_utf8(bytes))
        && is_json(&SHIFT_JIS.decode_without_bom_handling(bytes).0)
}

/// Whether text that is not UTF-8 has a word that makes no sense in Windows-1252.
pub(crate) fn is_legacy_code_page(bytes: &[u8]) -> bool {
    if std::str::from_utf8(bytes).is_ok() {
        return false;
    }
    let mut start = 0;
    for run in bytes.split(u8::is_ascii) {
        let end = start + run.len();
        if run.len() > 1 {
            // The letter of an escape such as `\n` belongs to no word.
            let follows_letter =
                matches!(bytes[..start], [.., before, last] if before != b'\\' && last.is_ascii_alphabetic());
            let is_in_word = follows_letter || bytes.get(end).is_some_and(u8::is_ascii_alphabetic);
            if !is_western(run, is_in_word) {
                return true;
            }
        }
        start = end + 1;
    }
    false
}

/// Western languages put their accented letters among plain ones. Other scripts have whole words outside ASCII.
fn is_western(run: &[u8], is_in_word: bool) -> bool {
    const PUNCTUATION: &str = "\u{a0}‚„…‹›‘’“”•–—«»¡¿´·™©®€£";
    const WORDS_WITHOUT_ASCII: [&str; 12] =
        ["çà", "üç", "öç", "þá", "þó", "þú", "þý", "þáð", "þýð", "áð", "óð", "æð"];
    /// In bytes. A run this short can be partly valid UTF-8 by chance.
    const SHORT_RUN: usize = 12;
    if run.utf8_chunks().count() == 1 {
        // This is one accent, or UTF-8 whose last character was cut short.
        return true;
    }
    let invalid: Vec<u8> = run.utf8_chunks().flat_map(|chunk| chunk.invalid()).copied().collect();
    let doubtful = if run.len() <= SHORT_RUN { run } else { &invalid };
    let text = WINDOWS_1252.decode_without_bom_handling(doubtful).0.to_lowercase();
    let word: String = text.chars().filter(|&character| !PUNCTUATION.contains(character)).collect();
    let different = |text: &str| text.chars().collect::<HashSet<_>>().len();
    let is_letter = |character: char| character.is_alphabetic() && !"ªºµ".contains(character);
    match different(&word) {
        _ if different(&text) >= 6 => false,
        0 | 1 => true,
        2 | 3 if !word.contains(is_letter) => true,
        2 | 3 if !is_in_word => WORDS_WITHOUT_ASCII.contains(&word.as_str()),
        2 => true,
        3 => word.chars().all(is_letter),
        _ => false,
    }
}

/// The content type for a body that was rewritten as UTF-8, if the old one says otherwise.
pub fn relabel(content_type: &str) -> Option<String> {
    let is_stale = declared(content_type).any(|name| !name.eq_ignore_ascii_case("utf-8"));
    is_stale.then(|| format!("{}; charset=utf-8", super::media_type(content_type)))
}

fn declared(content_type: &str) -> impl Iterator<Item = &str> {
    let parameters = content_type.split([';', ',']).filter_map(|parameter| parameter.split_once('='));
    parameters.filter(|(name, _)| name.trim().eq_ignore_ascii_case("charset")).map(|(_, value)| value.trim())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn windows_encodings_give_the_same_text() {
        let text = "{\"a\":\"é\"}";
        let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        let marked = [[UTF8_MARK, text.as_bytes()].concat(), [b"\xff\xfe", &little[..]].concat()];
        for bytes in marked.iter().chain([&little, &big, &b"{\"a\":\"\xe9\"}".to_vec()]) {
            assert_eq!(decode(bytes), text);
        }
    }

    #[test]
    fn other_code_pages_are_told_from_latin_1() {
        let is_read = |text: &[u8]| check_undeclared(&[b"[\"", text, b"\"]"].concat()).is_ok();
        assert!(is_read(b"Gr\xf6\xdfe \x97\x97\x97\x97\x97\x97\x97 \xab\xa0\xe9\x85\xa0\xbb"));
        assert!(is_read(&["你好，世界".as_bytes(), b"\xe4\xb8"].concat()));
        // "Hello" in Windows-1251, and "the weather is fine" in GBK.
        assert!(!is_read(b"\xcf\xf0\xe8\xe2\xe5\xf2"));
        assert!(!is_read(b"\xbd\xf1\xcc\xec\xcc\xec\xc6\xf8\xba\xdc\xba\xc3"));
    }

    #[test]
    fn short_words_in_other_code_pages_are_told_from_western_text() {
        use encoding_rs::{EUC_KR, GBK, KOI8_R, WINDOWS_1251, WINDOWS_1253};
        let foreign = [
            (WINDOWS_1251, &["Топо Бепема", "да", "Иван", "a\\nмир"][..]),
            (EUC_KR, &["김철수", "홍길동", "이수", "박", "Kim민수"]),
            (GBK, &["你好", "王伟"]),
            (KOI8_R, &["нет"]),
            (SHIFT_JIS, &["こんにちは"]),
            (WINDOWS_1253, &["ναι"]),
        ];
        for (encoding, texts) in foreign {
            for text in texts {
                assert!(is_legacy_code_page(&encoding.encode(&format!("Tell {text} hello")).0), "{text}");
            }
        }
        let western = [
            "Größe, süß, Übergrößen",
            "«\u{a0}À côté\u{a0}», çà et là, créée, l’été…",
            "AÇÃO, informações, ¿Él? ¡Ñandú!",
            "Þú ert þýðingarmikil, óþægindi",
            "hääyö, jäääär, öö, å ø",
            "20°±½°, 5 µm², nº 3, £5–€6, “é”",
        ];
        for text in western {
            assert!(!is_legacy_code_page(&WINDOWS_1252.encode(text).0), "{text}");
        }
    }

    #[test]
    fn a_charset_that_hides_text_is_refused() {
        assert!(check_declared("application/json; charset=\"UTF-8\"").is_ok());
        assert!(check_declared("application/json; charset=utf-8; Charset=utf-7").is_err());
    }
}
