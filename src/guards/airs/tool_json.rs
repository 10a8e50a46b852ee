//! The JSON that AIRS expects inside tool events, written from segments.

use super::sheet::Sheet;
use crate::segment::Segment;

/// A segment and its index in the inquiry.
pub type Member<'a> = (usize, &'a Segment);

/// The `input` of a `tools/call` event: the call's own JSON, or else an object around its parts.
pub fn arguments<'a>(parts: &[Member<'a>]) -> Sheet<'a> {
    let mut sheet = Sheet::default();
    match take_document(parts, |_| true) {
        (None, rest) if rest.is_empty() => {}
        (Some(json), rest) if rest.is_empty() => document(&mut sheet, json),
        (json, rest) => {
            sheet.glue(r#"{"input":"#);
            string(&mut sheet, &rest);
            if let Some(json) = json {
                sheet.glue(r#","arguments":"#);
                document(&mut sheet, json);
            }
            sheet.glue("}");
        }
    }
    sheet
}

/// One element of a `tools/list` event. What is neither the name nor the schema joins the description.
pub fn definition<'a>(name: &str, parts: &[Member<'a>]) -> Sheet<'a> {
    let mut sheet = Sheet::default();
    let named = parts.first().is_some_and(|(_, first)| first.text == name);
    let (own_name, parts) = parts.split_at(usize::from(named));
    sheet.glue(r#"{"name":"#);
    if named {
        string(&mut sheet, own_name);
    } else {
        sheet.glue(r#""tool""#);
    }
    let (schema, rest) = take_document(parts, |text| text.trim_start().starts_with('{'));
    sheet.glue(r#","description":"#);
    string(&mut sheet, &rest);
    sheet.glue(r#","inputSchema":"#);
    match schema {
        Some(schema) => document(&mut sheet, schema),
        None => sheet.glue(r#"{"type":"object"}"#),
    }
    sheet.glue("}");
    sheet
}

/// Separates the first suitable JSON document from the other parts.
fn take_document<'a>(parts: &[Member<'a>], suits: fn(&str) -> bool) -> (Option<Member<'a>>, Vec<Member<'a>>) {
    let mut rest = parts.to_vec();
    let found = parts.iter().position(|(_, segment)| segment.literals.is_some() && suits(&segment.text));
    (found.map(|at| rest.remove(at)), rest)
}

fn document<'a>(sheet: &mut Sheet<'a>, (index, segment): Member<'a>) {
    let mut done = 0;
    for literal in segment.literals.iter().flatten() {
        sheet.verbatim(index, &segment.text, done..literal.start);
        sheet.escaped(index, &segment.text, literal.clone());
        done = literal.end;
    }
    sheet.verbatim(index, &segment.text, done..segment.text.len());
}

fn string<'a>(sheet: &mut Sheet<'a>, lines: &[Member<'a>]) {
    sheet.glue("\"");
    for (position, &(index, segment)) in lines.iter().enumerate() {
        if position > 0 {
            sheet.glue("\\n");
        }
        sheet.escaped(index, &segment.text, 0..segment.text.len());
    }
    sheet.glue("\"");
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

    fn parsed(sheet: &Sheet) -> Value {
        serde_json::from_str(sheet.text()).unwrap()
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
