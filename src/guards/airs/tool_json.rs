//! The JSON that AIRS expects inside tool events, written from segments.

use super::scan_text::ScanText;
use crate::segment::Segment;

/// A segment and its index in the input.
pub type Member<'a> = (usize, &'a Segment);

/// The `input` of a `tools/call` event: the call's own JSON, or else an object around its parts.
pub fn arguments<'a>(parts: &[Member<'a>]) -> ScanText<'a> {
    let mut scan_text = ScanText::default();
    match take_document(parts, |_| true) {
        (None, rest) if rest.is_empty() => {}
        (Some(json), rest) if rest.is_empty() => document(&mut scan_text, json),
        (json, rest) => {
            scan_text.glue(r#"{"input":"#);
            string(&mut scan_text, &rest);
            if let Some(json) = json {
                scan_text.glue(r#","arguments":"#);
                document(&mut scan_text, json);
            }
            scan_text.glue("}");
        }
    }
    scan_text
}

/// One element of a `tools/list` event. What is neither the name nor the schema joins the description.
pub fn definition<'a>(name: &str, parts: &[Member<'a>]) -> ScanText<'a> {
    let mut scan_text = ScanText::default();
    let named = parts.first().is_some_and(|(_, first)| first.text == name);
    let (own_name, parts) = parts.split_at(usize::from(named));
    scan_text.glue(r#"{"name":"#);
    if named {
        string(&mut scan_text, own_name);
    } else {
        scan_text.glue(r#""tool""#);
    }
    let (schema, rest) = take_document(parts, |text| text.trim_start().starts_with('{'));
    scan_text.glue(r#","description":"#);
    string(&mut scan_text, &rest);
    scan_text.glue(r#","inputSchema":"#);
    match schema {
        Some(schema) => document(&mut scan_text, schema),
        None => scan_text.glue(r#"{"type":"object"}"#),
    }
    scan_text.glue("}");
    scan_text
}

/// Separates the first suitable JSON document from the other parts.
fn take_document<'a>(parts: &[Member<'a>], suits: fn(&str) -> bool) -> (Option<Member<'a>>, Vec<Member<'a>>) {
    let mut rest = parts.to_vec();
    let found = parts.iter().position(|(_, segment)| segment.literals.is_some() && suits(&segment.text));
    (found.map(|at| rest.remove(at)), rest)
}

fn document<'a>(scan_text: &mut ScanText<'a>, (index, segment): Member<'a>) {
    let mut done = 0;
    for literal in segment.literals.iter().flatten() {
        scan_text.verbatim(index, &segment.text, done..literal.start);
        scan_text.escaped(index, &segment.text, literal.clone());
        done = literal.end;
    }
    scan_text.verbatim(index, &segment.text, done..segment.text.len());
}

fn string<'a>(scan_text: &mut ScanText<'a>, lines: &[Member<'a>]) {
    scan_text.glue("\"");
    for (position, &(index, segment)) in lines.iter().enumerate() {
        if position > 0 {
            scan_text.glue("\\n");
        }
        scan_text.escaped(index, &segment.text, 0..segment.text.len());
    }
    scan_text.glue("\"");
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::segment::{Age, Kind};

    fn plain(text: &str) -> Segment {
        Segment::prose(Kind::ToolCall, Age::Newest, text)
    }

    fn decoded_json() -> Segment {
        Segment { literals: Some(vec![2..3, 6..15]), ..plain("{\"q\":\"say \"hi\"\n\"}") }
    }

    fn parsed(scan_text: &ScanText) -> Value {
        serde_json::from_str(scan_text.text()).unwrap()
    }

    #[test]
    fn arguments_are_always_valid_json() {
        let (json, text) = (decoded_json(), plain("ls \"a\\b\""));
        assert_eq!(parsed(&arguments(&[(0, &json)])), json!({"q": "say \"hi\"\n"}));
        assert_eq!(parsed(&arguments(&[(0, &text)])), json!({"input": "ls \"a\\b\""}));
        assert_eq!(
            parsed(&arguments(&[(0, &text), (1, &json)])),
            json!({"input": "ls \"a\\b\"", "arguments": {"q": "say \"hi\"\n"}})
        );
    }

    #[test]
    fn a_definition_holds_all_of_its_text() {
        let parts = [plain("find"), plain("Finds."), decoded_json(), plain("A title")];
        let members: Vec<_> = parts.iter().enumerate().collect();
        assert_eq!(
            parsed(&definition("find", &members)),
            json!({"name": "find", "description": "Finds.\nA title", "inputSchema": {"q": "say \"hi\"\n"}})
        );
        assert_eq!(parsed(&definition("", &members[..2]))["description"], "find\nFinds.");
    }
}
