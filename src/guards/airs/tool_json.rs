//! The JSON that AIRS expects inside tool events, written from segments.

use std::ops::Range;

use super::scan::{tool_group, tool_name};
use super::scan_text::ScanText;
use crate::json;
use crate::segment::Segment;

/// What one event carries of a segment: all of it, unless it is too large.
#[derive(Clone)]
pub struct Part<'a> {
    pub index: usize,
    pub segment: &'a Segment,
    pub span: Range<usize>,
}

impl<'a> Part<'a> {
    fn text(&self) -> &'a str {
        &self.segment.text[self.span.clone()]
    }

    fn is_json(&self) -> bool {
        let is_whole = self.span.len() == self.segment.text.len();
        is_whole && (self.segment.literals.is_some() || self.text() == "{}")
    }
}

/// The parts of each call, or of each definition.
pub fn by_group<'p, 'a>(parts: &'p [Part<'a>]) -> impl Iterator<Item = &'p [Part<'a>]> {
    parts.chunk_by(|one, next| tool_group(one.segment) == tool_group(next.segment))
}

/// The `input` of an event with one call: the call's own JSON, or else an object around its parts.
pub fn arguments<'a>(parts: &[Part<'a>]) -> ScanText<'a> {
    let mut scan_text = ScanText::default();
    match take_first(parts, Part::is_json) {
        (Some(json), rest) if rest.is_empty() => document(&mut scan_text, &json),
        (json, rest) => {
            scan_text.glue(r#"{"input":"#);
            string(&mut scan_text, &rest);
            if let Some(json) = json {
                scan_text.glue(r#","arguments":"#);
                document(&mut scan_text, &json);
            }
            scan_text.glue("}");
        }
    }
    scan_text
}

/// The `input` of an event with several calls: `{"calls":[{"name":…,"arguments":…},…]}`. Empty if there are none.
pub fn named_calls<'a>(parts: &[Part<'a>]) -> ScanText<'a> {
    let mut scan_text = ScanText::default();
    for call in by_group(parts) {
        scan_text.glue(if scan_text.is_empty() { r#"{"calls":["# } else { "," });
        scan_text.glue(&format!(r#"{{"name":{},"arguments":"#, json::quote(tool_name(call[0].segment))));
        scan_text.append(arguments(call));
        scan_text.glue("}");
    }
    if !scan_text.is_empty() {
        scan_text.glue("]}");
    }
    scan_text
}

/// The `output` of a `tools/list` event, which must be a bare array of tools.
pub fn definitions<'a>(parts: &[Part<'a>]) -> ScanText<'a> {
    let mut scan_text = ScanText::default();
    scan_text.glue("[");
    for (position, tool) in by_group(parts).enumerate() {
        if position > 0 {
            scan_text.glue(",");
        }
        definition(&mut scan_text, tool);
    }
    scan_text.glue("]");
    scan_text
}

/// What is neither the name nor the schema joins the description.
fn definition<'a>(scan_text: &mut ScanText<'a>, mut parts: &[Part<'a>]) {
    let name = tool_name(parts[0].segment);
    scan_text.glue(r#"{"name":"#);
    if parts[0].text() == name {
        string(scan_text, &parts[..1]);
        parts = &parts[1..];
    } else {
        scan_text.glue(&json::quote(if name.is_empty() { "tool" } else { name }));
    }
    let (schema, rest) =
        take_first(parts, |part| part.is_json() && part.text().trim_start().starts_with('{'));
    scan_text.glue(r#","description":"#);
    string(scan_text, &rest);
    scan_text.glue(r#","inputSchema":"#);
    match schema {
        Some(schema) => document(scan_text, &schema),
        None => scan_text.glue(r#"{"type":"object"}"#),
    }
    scan_text.glue("}");
}

/// Separates the first suitable part from the others.
fn take_first<'a>(
    parts: &[Part<'a>],
    suits: impl Fn(&Part<'a>) -> bool,
) -> (Option<Part<'a>>, Vec<Part<'a>>) {
    let mut rest = parts.to_vec();
    let found = parts.iter().position(suits);
    (found.map(|at| rest.remove(at)), rest)
}

fn document<'a>(scan_text: &mut ScanText<'a>, &Part { index, segment, .. }: &Part<'a>) {
    let mut done = 0;
    for literal in segment.literals.iter().flatten() {
        scan_text.verbatim(index, &segment.text, done..literal.start);
        scan_text.escaped(index, &segment.text, literal.clone());
        done = literal.end;
    }
    scan_text.verbatim(index, &segment.text, done..segment.text.len());
}

fn string<'a>(scan_text: &mut ScanText<'a>, lines: &[Part<'a>]) {
    scan_text.glue("\"");
    for (position, part) in lines.iter().enumerate() {
        if position > 0 {
            scan_text.glue("\\n");
        }
        scan_text.escaped(part.index, &part.segment.text, part.span.clone());
    }
    scan_text.glue("\"");
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::segment::{Age, Kind, Tool};

    fn plain(text: &str) -> Segment {
        Segment::prose(Kind::ToolCall, Age::Newest, text)
    }

    fn decoded_json() -> Segment {
        Segment { literals: Some(vec![2..3, 6..15]), ..plain("{\"q\":\"say \"hi\"\n\"}") }
    }

    fn parsed(scan_text: &ScanText) -> Value {
        serde_json::from_str(scan_text.text()).unwrap()
    }

    fn whole<'a>(segments: &[&'a Segment]) -> Vec<Part<'a>> {
        segments.iter().map(|segment| Part { index: 0, segment, span: 0..segment.text.len() }).collect()
    }

    #[test]
    fn arguments_are_always_valid_json() {
        let (json, text) = (decoded_json(), plain("ls \"a\\b\""));
        assert_eq!(parsed(&arguments(&whole(&[&plain("{}")]))), json!({}));
        assert_eq!(parsed(&arguments(&whole(&[&json]))), json!({"q": "say \"hi\"\n"}));
        assert_eq!(parsed(&arguments(&whole(&[&text]))), json!({"input": "ls \"a\\b\""}));
        assert_eq!(
            parsed(&arguments(&whole(&[&text, &json]))),
            json!({"input": "ls \"a\\b\"", "arguments": {"q": "say \"hi\"\n"}})
        );
        let start = Part { index: 0, segment: &json, span: 0..9 };
        assert_eq!(parsed(&arguments(&[start])), json!({"input": "{\"q\":\"say"}));
    }

    #[test]
    fn a_definition_holds_all_of_its_text() {
        let name = Segment { tool: Some(Tool { group: 0, name: "find".into() }), ..plain("find") };
        let [description, schema, title] = [plain("Finds."), decoded_json(), plain("A title")]
            .map(|segment| Segment { tool: name.tool.clone(), ..segment });
        assert_eq!(
            parsed(&definitions(&whole(&[&name, &description, &schema, &title]))),
            json!([{"name": "find", "description": "Finds.\nA title", "inputSchema": {"q": "say \"hi\"\n"}}])
        );
        assert_eq!(parsed(&definitions(&whole(&[&title])))[0]["name"], "find");
        assert_eq!(parsed(&definitions(&whole(&[&plain("a"), &plain("b")])))[0]["description"], "a\nb");
    }
}
