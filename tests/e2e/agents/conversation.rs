//! One conversation, written in each API that has turns.

use serde_json::{Value, json};
use testkit::formats::MODEL;
use testkit::{Answer, Format};

use crate::harness::Stack;

pub const FORMATS: [Format; 8] = [
    Format::OpenAiChat,
    Format::OpenAiResponses,
    Format::Anthropic,
    Format::AnthropicVertex,
    Format::AnthropicBedrock,
    Format::Gemini,
    Format::BedrockConverse,
    Format::OllamaChat,
];

/// The tool that every call names.
pub const TOOL: &str = "read_file";

#[derive(Clone)]
pub struct Conversation {
    format: Format,
    system: String,
    tools: Vec<Value>,
    turns: Vec<Value>,
}

impl Conversation {
    pub fn new(format: Format) -> Self {
        Self { format, system: "Answer briefly.".to_owned(), tools: Vec::new(), turns: Vec::new() }
    }

    pub fn system(self, text: &str) -> Self {
        Self { system: text.to_owned(), ..self }
    }

    pub fn tool(mut self, name: &str, description: &str) -> Self {
        let schema = json!({"type": "object", "properties": {"path": {"type": "string"}}});
        let function = json!({"name": name, "description": description, "parameters": schema});
        self.tools.push(match self.format {
            Format::OpenAiChat | Format::OllamaChat => json!({"type": "function", "function": function}),
            Format::OpenAiResponses => {
                json!({"type": "function", "name": name, "description": description, "parameters": schema})
            }
            Format::Gemini => function,
            Format::BedrockConverse => {
                json!({"toolSpec": {"name": name, "description": description, "inputSchema": {"json": schema}}})
            }
            _ => json!({"name": name, "description": description, "input_schema": schema}),
        });
        self
    }

    pub fn user(self, text: &str) -> Self {
        self.say("user", text)
    }

    pub fn assistant(self, text: &str) -> Self {
        let role = if self.format == Format::Gemini { "model" } else { "assistant" };
        self.say(role, text)
    }

    /// A call to [`TOOL`], and its result.
    pub fn call(mut self, arguments: Value, result: &str) -> Self {
        let id = format!("call_{}", self.turns.len());
        self.turns.extend(match self.format {
            Format::OpenAiChat => [
                json!({"role": "assistant", "content": null, "tool_calls": [
                    {"id": id, "type": "function", "function": {"name": TOOL, "arguments": arguments.to_string()}},
                ]}),
                json!({"role": "tool", "tool_call_id": id, "content": result}),
            ],
            Format::OllamaChat => [
                json!({"role": "assistant", "tool_calls": [{"function": {"name": TOOL, "arguments": arguments}}]}),
                json!({"role": "tool", "tool_name": TOOL, "content": result}),
            ],
            Format::OpenAiResponses => [
                json!({"type": "function_call", "call_id": id, "name": TOOL, "arguments": arguments.to_string()}),
                json!({"type": "function_call_output", "call_id": id, "output": result}),
            ],
            Format::Gemini => [
                json!({"role": "model", "parts": [{"functionCall": {"name": TOOL, "args": arguments}}]}),
                json!({"role": "user", "parts": [{"functionResponse": {"name": TOOL, "response": {"output": result}}}]}),
            ],
            Format::BedrockConverse => [
                json!({"role": "assistant", "content": [{"toolUse": {"toolUseId": id, "name": TOOL, "input": arguments}}]}),
                json!({"role": "user", "content": [{"toolResult": {"toolUseId": id, "content": [{"text": result}]}}]}),
            ],
            _ => [
                json!({"role": "assistant", "content": [{"type": "tool_use", "id": id, "name": TOOL, "input": arguments}]}),
                json!({"role": "user", "content": [{"type": "tool_result", "tool_use_id": id, "content": result}]}),
            ],
        });
        self
    }

    pub fn read(self, result: &str) -> Self {
        self.call(json!({"path": "notes.txt"}), result)
    }

    /// A turn as the API has it.
    pub fn turn(mut self, turn: Value) -> Self {
        self.turns.push(turn);
        self
    }

    pub fn body(&self) -> Value {
        let Self { format, system, tools, turns } = self;
        let mut body = match format {
            Format::OpenAiChat | Format::OllamaChat => {
                let messages = [&[json!({"role": "system", "content": system})], &turns[..]].concat();
                json!({"model": MODEL, "messages": messages, "stream": false})
            }
            Format::OpenAiResponses => json!({"model": MODEL, "instructions": system, "input": turns}),
            Format::Gemini => json!({"systemInstruction": {"parts": [{"text": system}]}, "contents": turns}),
            Format::BedrockConverse => json!({"system": [{"text": system}], "messages": turns}),
            _ => {
                let mut body = format.request("", false);
                body["system"] = json!(system);
                body["messages"] = json!(turns);
                body
            }
        };
        match format {
            _ if tools.is_empty() => {}
            Format::Gemini => body["tools"] = json!([{"functionDeclarations": tools}]),
            Format::BedrockConverse => body["toolConfig"] = json!({"tools": tools}),
            _ => body["tools"] = json!(tools),
        }
        body
    }

    pub async fn send(&self, stack: &Stack) -> Answer {
        stack.post(&self.format.path(false)).json(&self.body()).send().await
    }

    fn say(self, role: &str, text: &str) -> Self {
        let turn = match self.format {
            Format::Gemini => json!({"role": role, "parts": [{"text": text}]}),
            Format::BedrockConverse => json!({"role": role, "content": [{"text": text}]}),
            _ => json!({"role": role, "content": text}),
        };
        self.turn(turn)
    }
}
