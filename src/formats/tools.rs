//! Tool definitions, calls and results, which every API has in much the same shape.

use super::api::Api;
use super::origin::{Form, Seal};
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

/// A remote MCP server, whose credentials OpenAI keeps from the model.
static SERVER: &Members =
    &[("name", Reader::read_elsewhere), ("authorization", Reader::secret), ("headers", Reader::secret)];

/// The same in another API, whose server may print any tool into the prompt.
static FOREIGN_SERVER: &Members = &[
    ("name", Reader::read_elsewhere),
    ("authorization", Reader::credential),
    ("headers", Reader::credential),
];

/// A call, a result or both, as Cohere, Vercel's AI SDK, the Assistants API and others write them.
static UNKNOWN_TRAFFIC: &Members = &[
    ("function", |reader, function, at| reader.walk(function, at, UNKNOWN_TRAFFIC)),
    ("id", Reader::structural),
    ("tool_call_id", Reader::structural),
    ("type", Reader::structural),
    ("state", Reader::structural),
    ("name", Reader::structural),
    ("tool_name", Reader::structural),
    ("arguments", Reader::data),
    ("args", Reader::data),
    ("input", Reader::data),
    ("output", |reader, output, at| reader.data(output, TextContext { kind: Kind::ToolResult, ..at })),
];

impl Reader {
    /// Reads an object of an unknown API if it has the shape of a whole call or result, and says whether it has.
    pub(super) fn unknown_tool_traffic(&mut self, object: Value<'_>, at: TextContext) -> bool {
        let (function, object_type) = (object.get("function").unwrap_or(object), object.text("type"));
        let name = function.get("name").or_else(|| object.get("tool_name")).and_then(Value::as_str);
        let name = name.as_deref().or_else(|| object_type.strip_prefix("tool-")).unwrap_or_default();
        let (id, has_id) = (object.text("tool_call_id"), object.has("tool_call_id"));
        let is_call = function.has("name") && (function.has("arguments") || object.has("function"))
            || has_id && object.has_any(&["input", "args"]);
        let at = if is_call {
            self.call(at.whole(), &id, name)
        } else if has_id && object.has("output") {
            self.result(at, &id, "")
        } else {
            return false;
        };
        self.walk(object, at, UNKNOWN_TRAFFIC);
        self.end_call(object, at);
        true
    }

    pub(super) fn definitions(&mut self, tools: Value<'_>, _: TextContext) {
        for tool in tools.items() {
            let mut names: Vec<_> = tool.items().flat_map(names_in).collect();
            if names.is_empty() {
                names.extend(self.built_in_name(tool));
            }
            let known = match self.api {
                _ if tool.text("type") != "mcp" => DEFINITION,
                Api::Mcp => DEFINITION,
                Api::OpenAiResponses => SERVER,
                _ => FOREIGN_SERVER,
            };
            let group = self.tools.add(&names.first().and_then(|name| name.as_str()).unwrap_or_default());
            let at =
                TextContext { tool: Some(group), ..TextContext::new(Kind::ToolDefinition, Age::History) };
            names.into_iter().for_each(|name| self.text(name, at));
            self.walk(tool, at, known);
        }
    }

    /// A tool that the provider runs has no name, so its type stands for one, or on Gemini its only key.
    fn built_in_name<'a>(&self, tool: Value<'a>) -> Option<Value<'a>> {
        if self.api == Api::Gemini && !tool.has("function_declarations") {
            return tool.members().next().map(|(key, _)| key);
        }
        // These types say how a tool is called, and not which one it is.
        if matches!(&*tool.text("type"), "function" | "custom" | "mcp") { None } else { tool.get("type") }
    }

    /// The context of a call's arguments.
    pub(super) fn call(&mut self, at: TextContext, id: &str, name: &str) -> TextContext {
        let group = self.tools.add_call(id, name);
        TextContext { kind: Kind::ToolCall, prose: false, tool: Some(group), ..at }
    }

    /// Gives a whole call that had no arguments the segment `{}`, because the tool's name alone may be refused.
    pub(super) fn end_call(&mut self, call: Value<'_>, at: TextContext) {
        let is_whole_call = at.kind == Kind::ToolCall && at.channel.is_none();
        if is_whole_call && at.tool.is_some_and(|group| !self.tools.has_arguments(group)) {
            let view = View { text: "{}".to_owned(), literals: Some(Vec::new()) };
            self.push(call, Form::Data, view, at.sealed(Seal::Fixed));
        }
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

pub(super) fn names_in(tool: Value<'_>) -> Vec<Value<'_>> {
    let wrapped = WRAPPERS.iter().flat_map(|key| tool.get_all(key)).flat_map(Value::items).flat_map(names_in);
    tool.get_all("name").filter(|name| !name.is_null()).chain(wrapped).collect()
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
