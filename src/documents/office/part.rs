//! The text of one XML part. Word, Excel and PowerPoint name their paragraphs and runs alike.

use std::borrow::Cow;
use std::mem::take;
use std::sync::LazyLock;

use regex::{Captures, Regex};

use crate::documents::contents::{Collector, OverLimit};
use crate::documents::xml::{self, Element, Node};

/// Excel keeps each distinct text once, and its cells hold indexes into that list.
#[derive(Default)]
pub struct SharedStrings(Vec<SharedString>);

struct SharedString {
    text: String,
    is_used: bool,
}

struct Part<'a> {
    collector: &'a mut Collector,
    strings: &'a mut SharedStrings,
    /// The name of the outermost element.
    root: String,
    /// The text since the last tag.
    text: String,
    /// The paragraph or row so far.
    line: String,
    /// The paragraph's deleted text and field codes, which would break up its words if they stood in line.
    unshown: String,
    /// The starts of the paragraphs in which a text box has opened.
    interrupted: Vec<String>,
    cell_holds_index: bool,
    has_text: bool,
    has_picture: bool,
}

pub fn read(xml: &str, strings: &mut SharedStrings, collector: &mut Collector) -> Result<(), OverLimit> {
    let mut part = Part {
        collector,
        strings,
        root: String::new(),
        text: String::new(),
        line: String::new(),
        unshown: String::new(),
        interrupted: Vec::new(),
        cell_holds_index: false,
        has_text: false,
        has_picture: false,
    };
    xml::walk(xml, |node| match node {
        Node::Open(element) => part.open(&element),
        Node::Close(name) => part.close(name),
        Node::Text(text) => {
            part.text.push_str(text);
            Ok(())
        }
        Node::Stray(text) => part.collector.add_aside(text),
    })?;
    // A text box that never closes must not hide the text before it.
    part.line.insert_str(0, &part.interrupted.join("\n"));
    part.close("p")?;
    if part.is_body() && part.has_picture && !part.has_text {
        part.collector.count_unread_page();
    }
    Ok(())
}

impl Part<'_> {
    fn open(&mut self, element: &Element<'_>) -> Result<(), OverLimit> {
        let name = element.name();
        if self.root.is_empty() {
            self.root = name.to_owned();
        }
        // Office puts no text before a tag, but an embedded HTML page does.
        let text = take(&mut self.text);
        if !text.trim().is_empty() || self.root == "html" {
            self.line.push_str(&text);
        }
        match name {
            "txbxContent" => self.interrupted.push(take(&mut self.line)),
            "c" => self.cell_holds_index = element.has("t", "s"),
            "blip" | "imagedata" => self.has_picture = true,
            "br" | "cr" => self.line.push('\n'),
            "tab" | "ptab" => self.line.push('\t'),
            "noBreakHyphen" => self.line.push('-'),
            // A reading aid for Japanese follows the text that it spells.
            "rPh" => self.line.push(' '),
            // The two numbers of a fraction or a power are not one long number.
            "den" | "sup" | "sub" => self.line.push(' '),
            _ => {}
        }
        for (attribute, value) in element.attributes() {
            if holds_text(element, attribute) {
                self.collector.add_aside(&value)?;
            }
        }
        Ok(())
    }

    fn close(&mut self, name: &str) -> Result<(), OverLimit> {
        let text = take(&mut self.text);
        match name {
            "t" => self.line.push_str(&unescape_characters(&text)),
            "delText" | "instrText" | "delInstrText" => self.unshown.push_str(&text),
            "v" if self.cell_holds_index => self.line.push_str(self.strings.get(&text).unwrap_or(&text)),
            "v" if self.root == "worksheet" => self.line.push_str(&unescape_characters(&text)),
            // A formula has words only between quotes.
            "f" if !text.contains('"') && !text.contains(' ') => {}
            _ if text.trim().is_empty() || is_layout(name, &text) => {}
            _ if self.line.is_empty() || self.is_body() => self.collector.add_aside(&text)?,
            _ => self.line.push_str(&text),
        }
        match name {
            "c" if !self.line.ends_with('\t') => self.line.push('\t'),
            "si" => self.strings.0.push(SharedString { text: take(&mut self.line), is_used: false }),
            "p" | "row" | "comment" | "div" => self.end_line()?,
            "txbxContent" => self.line.insert_str(0, &self.interrupted.pop().unwrap_or_default()),
            _ => {}
        }
        self.collector.check_room(self.line.len())
    }

    fn end_line(&mut self) -> Result<(), OverLimit> {
        let line = take(&mut self.line);
        self.has_text |= !line.trim().is_empty();
        if self.is_body() {
            self.collector.add_body(&line)?;
        } else {
            // Headers and slide layouts repeat each other.
            self.collector.add_aside(&line)?;
        }
        self.collector.add_aside(&take(&mut self.unshown))
    }

    fn is_body(&self) -> bool {
        matches!(self.root.as_str(), "document" | "worksheet" | "sld")
    }
}

impl SharedStrings {
    fn get(&mut self, index: &str) -> Option<&str> {
        let string = self.0.get_mut(index.trim().parse::<usize>().ok()?)?;
        string.is_used = true;
        Some(&string.text)
    }

    pub fn add_unused(self, collector: &mut Collector) -> Result<(), OverLimit> {
        for string in self.0.iter().filter(|string| !string.is_used) {
            collector.add_aside(&string.text)?;
        }
        Ok(())
    }
}

/// Whether an attribute has words for people, such as alternative text, a sheet's name or a link's target.
fn holds_text(element: &Element<'_>, attribute: &str) -> bool {
    match attribute {
        "descr" | "alt" | "title" | "tooltip" | "display" | "displayText" | "author" | "instr" | "string"
        | "prompt" | "promptTitle" | "error" | "errorTitle" | "comment" => true,
        "name" => matches!(
            element.name(),
            "sheet" | "definedName" | "tableColumn" | "section" | "property" | "cSld" | "cNvPr" | "docPr"
        ),
        "val" => matches!(
            element.name(),
            "docVar"
                | "alias"
                | "default"
                | "listEntry"
                | "lvlText"
                | "tblCaption"
                | "tblDescription"
                | "tag"
        ),
        "v" => element.name() == "s",
        "formatCode" => element.name() == "numFmt",
        "Target" => element.has("TargetMode", "External"),
        _ => false,
    }
}

/// Whether an element holds a position or an id, and nothing more.
fn is_layout(name: &str, text: &str) -> bool {
    let is_number = || text.chars().all(|c| c.is_ascii_hexdigit() || " \r\n,-{}".contains(c));
    matches!(
        name,
        "posOffset"
            | "pctWidth"
            | "pctHeight"
            | "col"
            | "colOff"
            | "row"
            | "rowOff"
            | "tableStyleId"
            | "Anchor"
    ) && is_number()
}

/// Office may write any character as `_x0041_`.
fn unescape_characters(text: &str) -> Cow<'_, str> {
    static ESCAPE: LazyLock<Option<Regex>> = LazyLock::new(|| Regex::new("_x([0-9A-Fa-f]{4})_").ok());
    if !text.contains("_x") {
        return text.into();
    }
    let Some(escape) = &*ESCAPE else { return text.into() };
    escape.replace_all(text, |found: &Captures<'_>| {
        let character = u32::from_str_radix(&found[1], 16).ok().and_then(char::from_u32);
        character.map(String::from).unwrap_or_default()
    })
}
