//! A forgiving walk over XML, for Office parts and for the forms and metadata of a PDF.

use std::borrow::Cow;

use quick_xml::escape::{resolve_predefined_entity, unescape};
use quick_xml::events::{BytesRef, BytesStart, Event};

use super::contents::OverLimit;

pub enum Node<'a> {
    Open(Element<'a>),
    /// Has the element's name without its prefix.
    Close(&'a str),
    Text(&'a str),
    /// A comment, a document type, or all that follows a syntax error.
    Stray(&'a str),
}

pub struct Element<'a>(&'a BytesStart<'a>);

impl Element<'_> {
    /// The name without its prefix, which a file is free to choose.
    pub fn name(&self) -> &str {
        without_prefix(self.0.name().0)
    }

    /// Names without their prefixes, and unescaped values.
    pub fn attributes(&self) -> impl Iterator<Item = (&str, Cow<'_, str>)> {
        let mut attributes = self.0.attributes();
        attributes.with_checks(false);
        attributes.flatten().map(|attribute| {
            let value = match unescape(&attribute.value) {
                Ok(Cow::Owned(unescaped)) => Cow::Owned(unescaped),
                Ok(Cow::Borrowed(_)) | Err(_) => attribute.value,
            };
            (without_prefix(attribute.key.0), value)
        })
    }

    pub fn has(&self, name: &str, value: &str) -> bool {
        self.attributes().any(|attribute| attribute.0 == name && attribute.1 == value)
    }
}

pub fn walk(xml: &str, mut visit: impl FnMut(Node<'_>) -> Result<(), OverLimit>) -> Result<(), OverLimit> {
    let mut reader = quick_xml::Reader::from_str(xml);
    let config = reader.config_mut();
    config.check_end_names = false;
    config.allow_unmatched_ends = true;
    config.allow_dangling_amp = true;
    loop {
        let position = usize::try_from(reader.buffer_position()).unwrap_or_default();
        match reader.read_event() {
            Ok(Event::Start(start)) => visit(Node::Open(Element(&start)))?,
            Ok(Event::Empty(start)) => {
                visit(Node::Open(Element(&start)))?;
                visit(Node::Close(without_prefix(start.name().0)))?;
            }
            Ok(Event::End(end)) => visit(Node::Close(without_prefix(end.name().0)))?,
            Ok(Event::Text(text)) => visit(Node::Text(&text))?,
            Ok(Event::CData(text)) => visit(Node::Text(&text))?,
            Ok(Event::GeneralRef(reference)) => visit(Node::Text(&resolve(&reference)))?,
            Ok(Event::Comment(text) | Event::DocType(text)) => visit(Node::Stray(&text))?,
            Ok(Event::Decl(_) | Event::PI(_)) => {}
            Ok(Event::Eof) => return Ok(()),
            Err(_) => return visit(Node::Stray(&xml[xml.floor_char_boundary(position)..])),
        }
    }
}

/// A file's own entities are never expanded. Their definitions are read as stray text.
fn resolve(reference: &BytesRef<'_>) -> Cow<'static, str> {
    match reference.resolve_char_ref() {
        Ok(Some(character)) => character.to_string().into(),
        _ => resolve_predefined_entity(reference).unwrap_or(" ").into(),
    }
}

fn without_prefix(name: &str) -> &str {
    name.rsplit_once(':').map_or(name, |(_, local)| local)
}
