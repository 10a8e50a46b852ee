//! Follows the instructions of a page that place text.
//!
//! Colours, clipping, rendering modes and layers are ignored, so hidden text comes out like any other.

use std::collections::HashMap;

use hayro_font::kurbo::Affine;
use hayro_syntax::object::{Array, Dict, Name, Object, ObjectIdentifier, Stream};
use hayro_syntax::page::{Page, Resources};

use super::canvas::Canvas;
use super::font::Fonts;
use super::instructions::{Content, Syntax};
use super::objects::streams_under;
use super::state::State;
use crate::documents::contents::{Collector, OverLimit};

const DEEPEST_FORM: usize = 64;
/// What drawing a form counts for at least, so that forms which multiply each other reach the limit quickly.
const FORM_BYTES: usize = 4096;

pub struct Interpreter<'a, 'c> {
    collector: &'c mut Collector,
    fonts: Fonts<'a>,
    /// The forms drawn so far, and whether each showed any glyph.
    forms: HashMap<ObjectIdentifier, bool>,
    open_forms: Vec<ObjectIdentifier>,
    canvas: Canvas,
}

impl<'a, 'c> Interpreter<'a, 'c> {
    pub fn new(collector: &'c mut Collector) -> Self {
        let (fonts, canvas) = (Fonts::new(), Canvas::default());
        Self { collector, fonts, forms: HashMap::new(), open_forms: Vec::new(), canvas }
    }

    pub fn read_page(&mut self, page: &Page<'a>) -> Result<(), OverLimit> {
        let streams = streams_under("Contents", page.raw());
        let is_empty_list =
            page.raw().get::<Array<'_>>("Contents").is_some_and(|list| list.raw_iter().count() == 0);
        self.canvas.is_damaged = streams.is_empty() && page.raw().contains_key("Contents") && !is_empty_list;
        let content = self.unpack(&streams)?;
        self.run(content, page.resources(), State::new())?;

        let canvas = std::mem::take(&mut self.canvas);
        if canvas.is_unread(page.media_box().width() * page.media_box().height()) {
            self.collector.count_unread_page();
        }
        self.collector.add_aside(&canvas.replacements)?;
        self.collector.add_body(&canvas.lines.finish())
    }

    /// Reads what is drawn without a page's instruction: the appearance of a note or a field, a pattern, a mask.
    pub fn read_if_never_drawn(&mut self, stream: &Stream<'a>) -> Result<(), OverLimit> {
        if !stream.dict().contains_key("BBox") || self.forms.contains_key(&stream.obj_id()) {
            return Ok(());
        }
        self.draw_form(stream, &Resources::new(Dict::empty()), State::new())?;
        let canvas = std::mem::take(&mut self.canvas);
        self.collector.add_aside(&canvas.replacements)?;
        self.collector.add_aside(&canvas.lines.finish())
    }

    fn unpack(&mut self, streams: &[Stream<'a>]) -> Result<Content, OverLimit> {
        let mut content = Content::default();
        for stream in streams {
            let Ok(bytes) = stream.decoded_data() else {
                self.canvas.is_damaged = true;
                continue;
            };
            self.collector.count_unpacked(bytes.len())?;
            content.append(&bytes);
        }
        Ok(content)
    }

    fn run(
        &mut self,
        content: Content,
        resources: &Resources<'a>,
        mut state: State<'a>,
    ) -> Result<(), OverLimit> {
        let mut saved = Vec::new();
        let syntax = content.walk(|operator, operands| {
            match (operator, operands) {
                (b"q", _) => saved.push(state.clone()),
                (b"Q", _) => state = saved.pop().unwrap_or_else(|| state.clone()),
                (b"Tf", [.., Object::Name(name), Object::Number(size)]) => {
                    self.set_font(resources.get_font(name), size.as_f64(), &mut state);
                }
                (b"gs", [.., Object::Name(name)]) => {
                    if let Some((font, size)) = font_of_parameters(resources, name) {
                        self.set_font(Some(font), size, &mut state);
                    }
                }
                (b"Tj" | b"TJ", [.., shown]) => self.show(shown, &mut state)?,
                (b"'" | b"\"", [spacing @ .., shown]) => {
                    state.apply(operator, spacing);
                    self.show(shown, &mut state)?;
                }
                (b"Do", [.., Object::Name(name)]) => self.draw(name, resources, &state)?,
                (b"BI", _) => self.canvas.add_picture(state.transform),
                (b"BDC", [.., Object::Dict(properties)]) => self.canvas.add_replacements(properties),
                (b"f" | b"F" | b"f*" | b"B" | b"B*" | b"b" | b"b*" | b"S" | b"s" | b"sh", _) => {
                    self.canvas.has_graphics = true;
                }
                _ => state.apply(operator, operands),
            }
            Ok(())
        })?;
        self.canvas.is_damaged |= syntax == Syntax::Damaged;
        Ok(())
    }

    fn set_font(&mut self, dict: Option<Dict<'a>>, size: f64, state: &mut State<'a>) {
        state.font = dict.and_then(|dict| self.fonts.get(&dict));
        // Text of size zero has no gaps to read spaces from.
        state.font_size = if size == 0.0 { 1.0 } else { size };
    }

    fn draw(
        &mut self,
        name: &Name<'_>,
        resources: &Resources<'a>,
        state: &State<'a>,
    ) -> Result<(), OverLimit> {
        let Some(stream) = resources.get_x_object(name) else { return Ok(()) };
        if stream.dict().get::<Name<'_>>("Subtype").is_some_and(|subtype| subtype.as_str() == "Image") {
            self.canvas.add_picture(state.transform);
            return Ok(());
        }
        self.draw_form(&stream, resources, state.clone())
    }

    fn draw_form(
        &mut self,
        form: &Stream<'a>,
        outer: &Resources<'a>,
        mut state: State<'a>,
    ) -> Result<(), OverLimit> {
        let id = form.obj_id();
        // A chart may draw the same marker a million times.
        if self.forms.get(&id) == Some(&false) || self.open_forms.contains(&id) {
            self.canvas.has_graphics = true;
            return Ok(());
        }
        if self.open_forms.len() == DEEPEST_FORM {
            return Err(OverLimit::Nesting);
        }
        self.collector.count_unpacked(FORM_BYTES)?;
        let content = self.unpack(std::slice::from_ref(form))?;
        let own_resources = form.dict().get("Resources").map(Resources::new);
        state.transform *= form.dict().get("Matrix").map_or(Affine::IDENTITY, Affine::new);

        let glyphs_before = self.canvas.glyphs;
        self.open_forms.push(id);
        self.run(content, own_resources.as_ref().unwrap_or(outer), state)?;
        self.open_forms.pop();
        self.forms.insert(id, self.canvas.glyphs > glyphs_before);
        Ok(())
    }

    /// Shows a string, or an array of strings and the adjustments between them.
    fn show(&mut self, shown: &Object<'_>, state: &mut State<'a>) -> Result<(), OverLimit> {
        let Some(font) = state.font.clone().or_else(|| self.fonts.substitute()) else {
            self.canvas.is_damaged = true;
            return Ok(());
        };
        match shown {
            Object::String(bytes) => {
                self.collector.check_room(self.canvas.lines.size() + bytes.len() / 2)?;
                let glyphs = font.glyphs(bytes);
                let is_spaced_out = state.spaces_out_letters(glyphs.len());
                for glyph in &glyphs {
                    self.canvas.add_glyph(state.place(&font, glyph, is_spaced_out));
                }
            }
            Object::Number(adjustment) => {
                state.advance(&font, -adjustment.as_f64() / 1000.0 * state.font_size)
            }
            Object::Array(items) => {
                for item in items.iter::<Object<'_>>() {
                    self.show(&item, state)?;
                }
            }
            _ => {}
        }
        Ok(())
    }
}

/// A set of graphics parameters can select a font and its size.
fn font_of_parameters<'a>(resources: &Resources<'a>, name: &Name<'_>) -> Option<(Dict<'a>, f64)> {
    let mut items = resources.get_ext_g_state(name)?.get::<Array<'a>>("Font")?.flex_iter();
    Some((items.next()?, items.next()?))
}
