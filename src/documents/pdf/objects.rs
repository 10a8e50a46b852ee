//! The text that no page draws: titles, bookmarks, notes, form fields, alternative text and attachments.
//!
//! Every string of every object is taken, but for those under keys that are known to be structural.

use hayro_syntax::Pdf;
use hayro_syntax::object::{Array, Dict, MaybeRef, Name, Object, Stream};

use super::strings;
use crate::documents::contents::{Collector, OverLimit};
use crate::documents::xml::{self, Node};
use crate::framing::charset;

/// Dates, ids, styles, the names of link targets, and details of fonts.
const STRUCTURAL_KEYS: [&str; 21] = [
    "CharSet",
    "CheckSum",
    "CreationDate",
    "D",
    "DA",
    "DS",
    "Dest",
    "FontFamily",
    "Headers",
    "ID",
    "Lang",
    "LastModified",
    "Limits",
    "M",
    "ModDate",
    "NM",
    "Names",
    "Ordering",
    "Panose",
    "Registry",
    "XFA",
];
/// The value of a field, rich text and scripts may be streams instead of strings.
const TEXT_STREAM_KEYS: [&str; 5] = ["V", "DV", "RV", "RC", "JS"];
/// The elements of XMP metadata that people write. The rest is editing history and thumbnails.
const METADATA_ELEMENTS: [&str; 6] = ["title", "description", "subject", "creator", "rights", "Keywords"];

pub fn read(pdf: &Pdf, collector: &mut Collector) -> Result<(), OverLimit> {
    for object in pdf.objects() {
        // A string or an array that is an object of its own is read under the key that refers to it.
        if matches!(object, Object::Dict(_) | Object::Stream(_)) {
            read_object(&object, collector)?;
        }
    }
    Ok(())
}

fn read_object(object: &Object<'_>, collector: &mut Collector) -> Result<(), OverLimit> {
    match object {
        Object::String(string) => collector.add_aside(&strings::decode(string)),
        Object::Array(array) => read_array(array, collector),
        Object::Dict(dict) => read_dict(dict, collector),
        Object::Stream(stream) => read_dict(stream.dict(), collector),
        Object::Null(_) | Object::Boolean(_) | Object::Number(_) | Object::Name(_) => Ok(()),
    }
}

fn read_array(array: &Array<'_>, collector: &mut Collector) -> Result<(), OverLimit> {
    let is_palette = array.iter::<Name<'_>>().next().is_some_and(|name| name.as_str() == "Indexed");
    if is_palette {
        return Ok(());
    }
    for item in array.raw_iter() {
        if let MaybeRef::NotRef(item) = item {
            read_object(&item, collector)?;
        }
    }
    Ok(())
}

fn read_dict(dict: &Dict<'_>, collector: &mut Collector) -> Result<(), OverLimit> {
    let holds_encryption_keys = ["Filter", "O", "U", "R"].iter().all(|key| dict.contains_key(key));
    if holds_encryption_keys && !dict.contains_key("Subtype") {
        return Ok(());
    }
    let is_signature = dict.contains_key("ByteRange") && !dict.contains_key("Subtype");
    for (key, value) in dict.entries() {
        let key = key.as_str();
        read_streams_under(key, dict, collector)?;
        match value {
            _ if is_signature && matches!(key, "Contents" | "Cert") => {}
            // An array of names also holds the objects that they name.
            MaybeRef::NotRef(Object::Array(array)) if key == "Names" => {
                for named in array.raw_iter() {
                    if let MaybeRef::NotRef(Object::Dict(named)) = named {
                        read_dict(&named, collector)?;
                    }
                }
            }
            MaybeRef::NotRef(Object::Dict(inner)) => read_dict(&inner, collector)?,
            _ if STRUCTURAL_KEYS.contains(&key) => {}
            // A manual can have thousands of links, whose addresses no model is shown.
            MaybeRef::NotRef(Object::String(address)) if key == "URI" && !address.contains(&b' ') => {}
            MaybeRef::NotRef(value) => read_object(&value, collector)?,
            // Following these would parse a long list of pages or tags once for each of its members.
            MaybeRef::Ref(_) if matches!(key, "Parent" | "P" | "Pg" | "Resources") => {}
            MaybeRef::Ref(_) => {
                if let Some(value @ (Object::String(_) | Object::Array(_))) = dict.get(key) {
                    read_object(&value, collector)?;
                }
            }
        }
    }
    Ok(())
}

fn read_streams_under(key: &str, dict: &Dict<'_>, collector: &mut Collector) -> Result<(), OverLimit> {
    match key {
        "EF" => {
            let versions = dict.get::<Dict<'_>>(key).unwrap_or_default();
            let mut files: Vec<Stream<'_>> = versions.keys().filter_map(|key| versions.get(key)).collect();
            files.dedup();
            for file in files {
                let bytes = unpack(&file, collector)?;
                collector.add_embedded_file(bytes);
            }
        }
        "XFA" => {
            let mut form = Vec::new();
            for packet in streams_under(key, dict) {
                form.extend(unpack(&packet, collector)?);
            }
            read_xfa_form(&charset::decode(&form), collector)?;
        }
        "Metadata" => {
            for stream in streams_under(key, dict) {
                read_metadata(&charset::decode(&unpack(&stream, collector)?), collector)?;
            }
        }
        _ if TEXT_STREAM_KEYS.contains(&key) => {
            if let Some(stream) = dict.get::<Stream<'_>>(key) {
                let bytes = unpack(&stream, collector)?;
                collector.add_aside(&strings::decode(&bytes))?;
            }
        }
        _ => {}
    }
    Ok(())
}

/// The value of `key` is one stream, or an array with streams in it.
pub fn streams_under<'a>(key: &str, dict: &Dict<'a>) -> Vec<Stream<'a>> {
    match dict.get(key) {
        Some(Object::Stream(stream)) => vec![stream],
        Some(Object::Array(array)) => array.iter::<Object<'a>>().filter_map(Object::into_stream).collect(),
        _ => Vec::new(),
    }
}

fn unpack(stream: &Stream<'_>, collector: &mut Collector) -> Result<Vec<u8>, OverLimit> {
    let Ok(bytes) = stream.decoded_data() else {
        collector.count_unread_page();
        return Ok(Vec::new());
    };
    collector.count_unpacked(bytes.len())?;
    Ok(bytes.into_owned())
}

fn read_xfa_form(form: &str, collector: &mut Collector) -> Result<(), OverLimit> {
    let mut text = String::new();
    xml::walk(form, |node| {
        match node {
            Node::Text(more) | Node::Stray(more) => text.push_str(more),
            Node::Open(_) => {}
            // A picture is there in base64.
            Node::Close("image") => text.clear(),
            Node::Close(_) => collector.add_aside(&std::mem::take(&mut text))?,
        }
        Ok(())
    })?;
    collector.add_aside(&text)
}

fn read_metadata(metadata: &str, collector: &mut Collector) -> Result<(), OverLimit> {
    let mut text = String::new();
    xml::walk(metadata, |node| {
        match node {
            Node::Open(element) if METADATA_ELEMENTS.contains(&element.name()) => text.clear(),
            Node::Close(name) if METADATA_ELEMENTS.contains(&name) => collector.add_aside(&text)?,
            Node::Close(_) => text.push(' '),
            Node::Text(more) => text.push_str(more),
            Node::Open(_) | Node::Stray(_) => {}
        }
        Ok(())
    })
}
