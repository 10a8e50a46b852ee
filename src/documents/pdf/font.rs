//! From the bytes that a page shows to letters and widths.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use hayro_cmap::{BfString, CMap, CMapName, CidFamily, load_embedded};
use hayro_font::kurbo::Vec2;
use hayro_font::{CMapResolverFn, FontCache, FontGlyph, FontQuery, FontResolverFn, StandardFont};
use hayro_syntax::object::{self, Array, Dict, Name, Object};
use unicode_normalization::UnicodeNormalization;

/// Fonts give their widths in thousandths of the font size.
const UNITS: f64 = hayro_font::UNITS_PER_EM as f64;

/// The fonts of one document, each loaded once.
pub struct Fonts<'a> {
    /// By the bytes of a font's dictionary. The value is `None` for a font that can't be loaded.
    loaded: HashMap<&'a [u8], Option<Rc<Font<'a>>>>,
    cache: FontCache<'a>,
    find_font: FontResolverFn,
    find_cmap: CMapResolverFn,
}

pub struct Font<'a> {
    inner: hayro_font::Font<'a>,
    /// Whether a code may have several bytes.
    is_composite: bool,
    collection: Option<Collection>,
    /// The height of a letter at a font size of one. Only a Type 3 font can choose it.
    pub em: f64,
    glyphs: RefCell<HashMap<u32, Glyph>>,
}

#[derive(Clone)]
pub struct Glyph {
    /// `None` if the font does not say which letters the glyph stands for.
    pub text: Option<Rc<str>>,
    /// At a font size of one.
    pub advance: Vec2,
    /// Word spacing applies to the one-byte code 32, whatever it shows.
    pub takes_word_spacing: bool,
}

/// A Chinese, Japanese or Korean font needs no map to Unicode if its glyphs are numbered in a standard way.
struct Collection {
    code_to_number: CMap,
    number_to_text: CMap,
}

impl<'a> Fonts<'a> {
    pub fn new() -> Self {
        Self {
            loaded: HashMap::new(),
            cache: FontCache::new(),
            find_font: Arc::new(|query| match query {
                FontQuery::Standard(font) => Some(font.get_font_data()),
                FontQuery::Fallback(query) => Some(query.pick_standard_font().get_font_data()),
            }),
            find_cmap: Arc::new(load_embedded),
        }
    }

    pub fn get(&mut self, dict: &Dict<'a>) -> Option<Rc<Font<'a>>> {
        let load = || {
            let inner = self.cache.font(dict, &self.find_font, &self.find_cmap)?;
            Some(Rc::new(Font::new(inner, dict)))
        };
        self.loaded.entry(dict.data()).or_insert_with(load).clone()
    }

    /// What viewers use in place of a font that is missing or damaged.
    pub fn substitute(&mut self) -> Option<Rc<Font<'a>>> {
        let load = || {
            let inner = self.cache.standard_font(StandardFont::Helvetica, &self.find_font)?;
            Some(Rc::new(Font::new(inner, &Dict::empty())))
        };
        self.loaded.entry(b"Helvetica").or_insert_with(load).clone()
    }
}

impl<'a> Font<'a> {
    fn new(inner: hayro_font::Font<'a>, dict: &Dict<'a>) -> Self {
        let subtype = dict.get::<Name<'_>>("Subtype");
        let subtype = subtype.as_ref().map_or("", Name::as_str);
        Self {
            is_composite: subtype == "Type0",
            collection: if dict.contains_key("ToUnicode") { None } else { Collection::of(dict) },
            em: if subtype == "Type3" { estimate_em(&inner) } else { 1.0 },
            glyphs: RefCell::default(),
            inner,
        }
    }

    pub fn is_vertical(&self) -> bool {
        !self.inner.is_horizontal()
    }

    pub fn glyphs(&self, bytes: &[u8]) -> Vec<Glyph> {
        let mut known = self.glyphs.borrow_mut();
        let mut glyphs = Vec::new();
        let mut offset = 0;
        while offset < bytes.len() {
            let (code, length) = self.inner.read_code(bytes, offset);
            offset += length.max(1);
            glyphs.push(known.entry(code).or_insert_with(|| self.look_up(code, length)).clone());
        }
        glyphs
    }

    fn look_up(&self, code: u32, length: usize) -> Glyph {
        Glyph {
            text: self.text_of(code, length).map(|text| plain_letters(&text).into()),
            advance: self.inner.code_advance(code) / UNITS,
            takes_word_spacing: length == 1 && code == 32,
        }
    }

    fn text_of(&self, code: u32, length: usize) -> Option<String> {
        let mut found = match self.inner.glyph(self.inner.map_code(code), code) {
            FontGlyph::Outline(glyph) => glyph.as_unicode(),
            FontGlyph::Type3(glyph) => glyph.as_unicode(),
        };
        if found.is_none()
            && let Some(collection) = &self.collection
        {
            let number = collection.code_to_number.lookup_cid_code(code, length as u8)?;
            found = collection.number_to_text.lookup_bf_string(number);
        }
        match found {
            Some(BfString::Char('\0' | char::REPLACEMENT_CHARACTER)) | None if self.is_composite => None,
            Some(BfString::Char('\0' | char::REPLACEMENT_CHARACTER)) | None => {
                // A font that names no letters most often keeps them where ASCII has them.
                let character = char::from_u32(code)?;
                (character.is_ascii_graphic() || character.is_whitespace()).then(|| character.into())
            }
            Some(BfString::Char(character)) => Some(character.into()),
            Some(BfString::String(text)) => Some(text),
        }
    }
}

impl Collection {
    fn of(font: &Dict<'_>) -> Option<Self> {
        let descendant = font.get::<Array<'_>>("DescendantFonts")?.iter::<Dict<'_>>().next()?;
        let info = descendant.get::<Dict<'_>>("CIDSystemInfo")?;
        let registry = info.get::<object::String<'_>>("Registry")?;
        let ordering = info.get::<object::String<'_>>("Ordering")?;
        let standard = |name: CMapName<'_>| CMap::parse(load_embedded(name)?, load_embedded);
        let number_to_text = standard(CidFamily::from_registry_ordering(&registry, &ordering).ucs2_cmap()?)?;
        let code_to_number = match font.get("Encoding")? {
            Object::Name(name) => standard(CMapName::from_bytes(&name))?,
            Object::Stream(stream) => CMap::parse(&stream.decoded_data().ok()?, load_embedded)?,
            _ => return None,
        };
        Some(Self { code_to_number, number_to_text })
    }
}

/// An average letter is about half as wide as it is high.
fn estimate_em(font: &hayro_font::Font<'_>) -> f64 {
    let widths = (0..=255).map(|code| font.code_advance(code).x.abs() / UNITS);
    let widths: Vec<f64> = widths.filter(|&width| width > 0.0).collect();
    if widths.is_empty() { 1.0 } else { 2.0 * widths.iter().sum::<f64>() / widths.len() as f64 }
}

/// Spells out ligatures, and replaces the forms that only a typesetter uses with the usual letters.
fn plain_letters(text: &str) -> String {
    let is_typeset_form =
        |c: char| matches!(c, '\u{2f00}'..='\u{2fdf}' | '\u{fb00}'..='\u{fdff}' | '\u{fe70}'..='\u{fefc}');
    if text.contains(is_typeset_form) {
        text.nfkc().collect()
    } else if !text.is_empty() && text.trim().is_empty() {
        " ".to_owned()
    } else {
        text.to_owned()
    }
}
