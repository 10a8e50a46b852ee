//! The part of the graphics state that says where a glyph goes.

use std::rc::Rc;

use hayro_font::kurbo::{Affine, Vec2};
use hayro_syntax::object::Object;

use super::font::{Font, Glyph};
use super::lines::Placed;

const SHORTEST_SPACED_WORD: usize = 4;
const INVISIBLE_MODE: f64 = 3.0;

#[derive(Clone)]
pub struct State<'a> {
    pub transform: Affine,
    pub font: Option<Rc<Font<'a>>>,
    pub font_size: f64,
    character_spacing: f64,
    word_spacing: f64,
    horizontal_scale: f64,
    leading: f64,
    is_invisible: bool,
    line_matrix: Affine,
    text_matrix: Affine,
}

impl State<'_> {
    pub fn new() -> Self {
        Self {
            transform: Affine::IDENTITY,
            font: None,
            font_size: 1.0,
            character_spacing: 0.0,
            word_spacing: 0.0,
            horizontal_scale: 1.0,
            leading: 0.0,
            is_invisible: false,
            line_matrix: Affine::IDENTITY,
            text_matrix: Affine::IDENTITY,
        }
    }

    /// Follows an instruction that takes only numbers.
    pub fn apply(&mut self, operator: &[u8], operands: &[&Object<'_>]) {
        let mut numbers = Vec::new();
        for operand in operands {
            if let Object::Number(number) = operand {
                numbers.push(number.as_f64());
            }
        }
        match (operator, numbers.as_slice()) {
            (b"cm", &[.., a, b, c, d, e, f]) => self.transform *= Affine::new([a, b, c, d, e, f]),
            (b"BT", _) => self.start_line(Affine::IDENTITY),
            (b"Tm", &[.., a, b, c, d, e, f]) => self.start_line(Affine::new([a, b, c, d, e, f])),
            (b"Td", &[.., x, y]) => self.move_line(x, y),
            (b"TD", &[.., x, y]) => {
                self.leading = -y;
                self.move_line(x, y);
            }
            (b"\"", &[.., word, character]) => {
                (self.word_spacing, self.character_spacing) = (word, character);
                self.move_line(0.0, -self.leading);
            }
            (b"T*" | b"'", _) => self.move_line(0.0, -self.leading),
            (b"Tc", &[.., spacing]) => self.character_spacing = spacing,
            (b"Tw", &[.., spacing]) => self.word_spacing = spacing,
            (b"Tz", &[.., percent]) if percent != 0.0 => self.horizontal_scale = percent / 100.0,
            (b"Tr", &[.., mode]) => self.is_invisible = mode == INVISIBLE_MODE,
            (b"TL", &[.., leading]) => self.leading = leading,
            _ => {}
        }
    }

    fn start_line(&mut self, matrix: Affine) {
        (self.line_matrix, self.text_matrix) = (matrix, matrix);
    }

    fn move_line(&mut self, x: f64, y: f64) {
        self.start_line(self.line_matrix * Affine::translate((x, y)));
    }

    /// A step of one along the line, in text space.
    fn step(&self, font: &Font<'_>) -> Vec2 {
        if font.is_vertical() { Vec2::new(0.0, 1.0) } else { Vec2::new(self.horizontal_scale, 0.0) }
    }

    pub fn advance(&mut self, font: &Font<'_>, distance: f64) {
        self.text_matrix *= Affine::translate(self.step(font) * distance);
    }

    /// Whether character spacing only widens a string of this many glyphs. Some programs instead use it for the gap
    /// between two words, in a string of their nearest letters. The invisible text over a scan is widened to fit.
    pub fn spaces_out_letters(&self, glyphs: usize) -> bool {
        glyphs >= SHORTEST_SPACED_WORD || self.is_invisible
    }

    /// Moves past a glyph, and says where it is on the page if its text is known.
    pub fn place(&mut self, font: &Font<'_>, glyph: &Glyph, is_spaced_out: bool) -> Option<Placed> {
        let matrix = self.transform * self.text_matrix;
        let origin = matrix.translation().to_point();
        let step = matrix * self.step(font).to_point() - origin;
        let scale = step.length();

        let width = (glyph.advance.x + glyph.advance.y) * self.font_size;
        let word_spacing = if glyph.takes_word_spacing { self.word_spacing } else { 0.0 };
        self.advance(font, width + self.character_spacing + word_spacing);

        let spacing = if is_spaced_out { self.character_spacing } else { 0.0 };
        let forwards = if font.is_vertical() { -self.font_size.signum() } else { self.font_size.signum() };
        Some(Placed {
            text: Rc::clone(glyph.text.as_ref()?),
            origin,
            direction: if scale > 0.0 { step * (forwards / scale) } else { Vec2::new(1.0, 0.0) },
            width: (width + spacing).abs() * scale,
            size: self.font_size.abs() * font.em * scale,
        })
    }
}
