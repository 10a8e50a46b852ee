//! Tool definitions, calls and results, which every API has in much the same shape.

use super::origin::Form;
use super::reader::{Members, Reader};
use super::text_context::TextContext;
use crate::json::{Value, View};
use crate::segment::{Age, Kind};

/// The keys under which an API wraps a definition.
const WRAPPERS: [&str; 4] = ["function", "custom", "tool_spec", "system_tool"];

static DEFINITION: &Members = &[
    ("name", Reader::read_elsewhere),
    ("function", definition_body),
    ("custom", definition_body),
    ("tool_spec", definition_body),
    ("system_tool", definition_body),
    ("parameters", schema),
    ("parameters_json_schema", schema),
    ("input_schema", schema),
    ("output_schema", schema),
    ("input_examples", schema),
    ("icons", |reader, icons, at| reader.walk(icons, at, &[("src", Reader::link)])),
    ("tools", Reader::definitions),
    ("function_declarations", Reader::definitions),
];

/// A remote MCP server, whose credentials stay with the provider. In any other tool, the model would see them.
static SERVER: &Members =
    &[("name", Reader::read_elsewhere), ("authorization", Reader::secret), ("headers", Reader::secret)];

impl Reader {
    pub(super) fn definitions(&mut self, tools: Value<'_>, _: TextContext) {
        for tool in tools.items() {
            let names: Vec<_> = tool.items().flat_map(names_in).collect();
            let is_server = tool.text("type") == "mcp" && !self.is_mcp;
            let group = self.tools.add(&names.first().and_then(|name| name.as_str()).unwrap_or_default());
            let at =
                TextContext { tool: Some(group), ..TextContext::new(Kind::ToolDefinition, Age::History) };
            names.into_iter().for_each(|name| self.text(name, at));
            self.walk(tool, at, if is_server { SERVER } else { DEFINITION });
        }
    }

    /// The context of a call's arguments.
    pub(super) fn call(&mut self, at: TextContext, id: &str, name: &str) -> TextContext {
        let group = self.tools.add_call(id, name);
        TextContext { kind: Kind::ToolCall, prose: false, tool: Some(group), ..at }
    }

    /// The context of a result, in one group with its call.
    pub(super) fn result(&mut self, at: TextContext, id: &str, name: &str) -> TextContext {
        self.found.has_tool_result = true;
        let group = self.tools.add_result(id, name);
        TextContext { kind: Kind::ToolResult, prose: false, tool: Some(group), ..at.whole() }
    }

    /// Marks the event that names a streamed call, so that it waits for the arguments' verdict too.
    pub(super) fn open_call(&mut self, value: Value<'_>, at: TextContext) {
        if at.channel.is_some() {
            self.add(value, Form::Opening, View { text: String::new(), literals: None }, at);
        }
    }
}

fn names_in(tool: Value<'_>) -> Vec<Value<'_>> {
    let wrapped = WRAPPERS.iter().filter_map(|key| tool.get(key)).flat_map(Value::items).flat_map(names_in);
    tool.get("name").into_iter().chain(wrapped).collect()
}

fn definition_body(reader: &mut Reader, value: Value<'_>, at: TextContext) {
    reader.walk(value, at, DEFINITION);
}

fn schema(reader: &mut Reader, value: Value<'_>, at: TextContext) {
    // Bedrock wraps a schema as {"json": ...}.
    match value.get("json") {
        Some(inner) if value.members().count() == 1 => reader.data(inner, at),
        _ => reader.data(value, at),
    }
}
