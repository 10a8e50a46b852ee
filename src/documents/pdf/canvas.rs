//! What one page has drawn, and whether that counts as read.

use hayro_font::kurbo::Affine;
use hayro_syntax::object::{Dict, Object};

use super::lines::{Lines, Placed};
use super::strings;

/// A picture that fills half of its page is taken for a scan, unless the page has more glyphs than a stamp does.
const FEWEST_GLYPHS_BESIDE_A_SCAN: usize = 100;

#[derive(Default)]
pub struct Canvas {
    pub lines: Lines,
    /// The texts that marked content offers in place of its glyphs.
    pub replacements: String,
    pub glyphs: usize,
    unknown_glyphs: usize,
    pub has_graphics: bool,
    picture_area: f64,
    pub is_damaged: bool,
}

impl Canvas {
    pub fn add_glyph(&mut self, glyph: Option<Placed>) {
        match glyph {
            Some(glyph) => {
                self.glyphs += usize::from(&*glyph.text != " ");
                self.lines.add(glyph);
            }
            None => {
                self.glyphs += 1;
                self.unknown_glyphs += 1;
            }
        }
    }

    /// A picture fills the unit square.
    pub fn add_picture(&mut self, transform: Affine) {
        self.has_graphics = true;
        self.picture_area += transform.determinant().abs();
    }

    pub fn add_replacements(&mut self, properties: &Dict<'_>) {
        for key in ["ActualText", "Alt", "E"] {
            if let Some(Object::String(bytes)) = properties.get(key) {
                let text = strings::decode(&bytes);
                self.replacements.push_str(&text);
                // Single letters may spell a word together.
                if text.chars().nth(1).is_some() {
                    self.replacements.push(' ');
                }
            }
        }
    }

    /// A blank page has nothing to read, and a few unknown glyphs are bullets or mathematical signs.
    pub fn is_unread(&self, page_area: f64) -> bool {
        let is_picture = self.has_graphics && self.glyphs == 0;
        let is_stamped_scan =
            self.picture_area > page_area / 2.0 && self.glyphs < FEWEST_GLYPHS_BESIDE_A_SCAN;
        is_picture || is_stamped_scan || self.is_damaged || self.unknown_glyphs > self.glyphs / 10
    }
}
