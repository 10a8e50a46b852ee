//! Requests, replies and streams of each LLM API, built from plain text.

pub mod anthropic;
pub mod bedrock;
pub mod gemini;
pub mod ollama;
pub mod openai;
pub mod responses;

use bytes::Bytes;
use serde_json::{Value, json};

/// The model that requests ask for.
pub const MODEL: &str = "sample-model";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    OpenAiChat,
    OpenAiCompletions,
    OpenAiResponses,
    Anthropic,
    AnthropicVertex,
    /// Through Bedrock's invoke API.
    AnthropicBedrock,
    Gemini,
    /// Gemini without `alt=sse`, whose stream is one JSON array.
    GeminiArray,
    BedrockConverse,
    OllamaChat,
    OllamaGenerate,
}

use Format::*;

impl Format {
    pub const ALL: [Self; 11] = [
        OpenAiChat,
        OpenAiCompletions,
        OpenAiResponses,
        Anthropic,
        AnthropicVertex,
        AnthropicBedrock,
        Gemini,
        GeminiArray,
        BedrockConverse,
        OllamaChat,
        OllamaGenerate,
    ];

    pub fn path(self, streamed: bool) -> String {
        const VERTEX: &str = "/v1/projects/sample/locations/global/publishers/anthropic/models";
        match (self, streamed) {
            (OpenAiChat, _) => "/v1/chat/completions".into(),
            (OpenAiCompletions, _) => "/v1/completions".into(),
            (OpenAiResponses, _) => "/v1/responses".into(),
            (Anthropic, _) => "/v1/messages".into(),
            (AnthropicVertex, false) => format!("{VERTEX}/{MODEL}:rawPredict"),
            (AnthropicVertex, true) => format!("{VERTEX}/{MODEL}:streamRawPredict"),
            (AnthropicBedrock, false) => format!("/model/{MODEL}/invoke"),
            (AnthropicBedrock, true) => format!("/model/{MODEL}/invoke-with-response-stream"),
            (Gemini | GeminiArray, false) => format!("/v1beta/models/{MODEL}:generateContent"),
            (Gemini, true) => format!("/v1beta/models/{MODEL}:streamGenerateContent?alt=sse"),
            (GeminiArray, true) => format!("/v1beta/models/{MODEL}:streamGenerateContent"),
            (BedrockConverse, false) => format!("/model/{MODEL}/converse"),
            (BedrockConverse, true) => format!("/model/{MODEL}/converse-stream"),
            (OllamaChat, _) => "/api/chat".into(),
            (OllamaGenerate, _) => "/api/generate".into(),
        }
    }

    /// A request with one user message.
    pub fn request(self, prompt: &str, streamed: bool) -> Value {
        let messages = json!([{"role": "user", "content": prompt}]);
        match self {
            OpenAiChat | OllamaChat => json!({"model": MODEL, "messages": messages, "stream": streamed}),
            OpenAiCompletions | OllamaGenerate => {
                json!({"model": MODEL, "prompt": prompt, "stream": streamed})
            }
            OpenAiResponses => json!({"model": MODEL, "input": prompt, "stream": streamed}),
            Anthropic => {
                json!({"model": MODEL, "max_tokens": 1024, "messages": messages, "stream": streamed})
            }
            AnthropicVertex => json!({
                "anthropic_version": "vertex-2023-10-16", "max_tokens": 1024, "messages": messages, "stream": streamed,
            }),
            AnthropicBedrock => {
                json!({"anthropic_version": "bedrock-2023-05-31", "max_tokens": 1024, "messages": messages})
            }
            Gemini | GeminiArray => json!({"contents": [{"role": "user", "parts": [{"text": prompt}]}]}),
            BedrockConverse => json!({"messages": [{"role": "user", "content": [{"text": prompt}]}]}),
        }
    }

    /// A reply that is not streamed.
    pub fn reply(self, text: &str) -> Value {
        match self {
            OpenAiChat => openai::chat_reply(text),
            OpenAiCompletions => openai::completion(text, Some("stop")),
            OpenAiResponses => responses::reply(text),
            Anthropic | AnthropicVertex | AnthropicBedrock => anthropic::reply(text),
            Gemini | GeminiArray => gemini::reply(text, true),
            BedrockConverse => bedrock::reply(text),
            OllamaChat => ollama::chat(text, true),
            OllamaGenerate => ollama::generate(text, true),
        }
    }

    /// A whole stream as it is on the wire, one element for each event.
    pub fn events(self, deltas: &[impl AsRef<str>]) -> Vec<Bytes> {
        let deltas: &[&str] = &deltas.iter().map(AsRef::as_ref).collect::<Vec<_>>();
        match self {
            OpenAiChat => openai::chat_events(deltas),
            OpenAiCompletions => openai::completion_events(deltas),
            OpenAiResponses => responses::events(deltas).iter().map(named_sse).collect(),
            Anthropic | AnthropicVertex => anthropic::events(deltas).iter().map(named_sse).collect(),
            AnthropicBedrock => anthropic::events(deltas).iter().map(bedrock::invoke_frame).collect(),
            Gemini => gemini::sse_events(deltas),
            GeminiArray => gemini::array_events(deltas),
            BedrockConverse => bedrock::converse_events(deltas),
            OllamaChat => ollama::events(deltas, ollama::chat),
            OllamaGenerate => ollama::events(deltas, ollama::generate),
        }
    }

    pub fn stream_content_type(self) -> &'static str {
        match self {
            AnthropicBedrock | BedrockConverse => "application/vnd.amazon.eventstream",
            GeminiArray => "application/json",
            OllamaChat | OllamaGenerate => "application/x-ndjson",
            _ => "text/event-stream; charset=utf-8",
        }
    }

    /// The text of a reply that is not streamed.
    pub fn reply_text(self, reply: &Value) -> Option<&str> {
        let pointer = match self {
            OpenAiChat => "/choices/0/message/content",
            OpenAiCompletions => "/choices/0/text",
            OpenAiResponses => "/output/0/content/0/text",
            Anthropic | AnthropicVertex | AnthropicBedrock => "/content/0/text",
            Gemini | GeminiArray => "/candidates/0/content/parts/0/text",
            BedrockConverse => "/output/message/content/0/text",
            OllamaChat => "/message/content",
            OllamaGenerate => "/response",
        };
        reply.pointer(pointer)?.as_str()
    }

    /// The JSON of each complete event in a stream, or in the start of one. Error events are included.
    pub fn parse_stream(self, stream: &[u8]) -> Vec<Value> {
        let lines = || stream.split(|&byte| byte == b'\n');
        let parse = |json| serde_json::from_slice(json).ok();
        match self {
            AnthropicBedrock | BedrockConverse => bedrock::parse_frames(stream),
            GeminiArray => gemini::parse_array(stream),
            OllamaChat | OllamaGenerate => lines().filter_map(parse).collect(),
            _ => lines().filter_map(|line| parse(line.strip_prefix(b"data:")?)).collect(),
        }
    }

    /// The text deltas of a stream, joined.
    pub fn stream_text(self, stream: &[u8]) -> String {
        let events = self.parse_stream(stream);
        let deltas = events.iter().filter_map(|event| match self {
            OpenAiChat => event["choices"][0]["delta"]["content"].as_str(),
            OpenAiResponses => event["delta"].as_str(),
            Anthropic | AnthropicVertex | AnthropicBedrock | BedrockConverse => {
                event["delta"]["text"].as_str()
            }
            _ => self.reply_text(event),
        });
        deltas.collect()
    }

    /// The format of a request, and whether it asks for a stream.
    pub fn of_request(path: &str, body: &Value) -> Option<(Self, bool)> {
        let (path, query) = path.split_once('?').unwrap_or((path, ""));
        let asked = body["stream"].as_bool();
        let endings = [
            ("/chat/completions", OpenAiChat, asked),
            ("/completions", OpenAiCompletions, asked),
            ("/responses", OpenAiResponses, asked),
            ("/messages", Anthropic, asked),
            (":rawPredict", AnthropicVertex, None),
            (":streamRawPredict", AnthropicVertex, Some(true)),
            ("/invoke", AnthropicBedrock, None),
            ("/invoke-with-response-stream", AnthropicBedrock, Some(true)),
            (":generateContent", Gemini, None),
            (
                ":streamGenerateContent",
                if query.contains("alt=sse") { Gemini } else { GeminiArray },
                Some(true),
            ),
            ("/converse", BedrockConverse, None),
            ("/converse-stream", BedrockConverse, Some(true)),
            ("/api/chat", OllamaChat, asked.or(Some(true))),
            ("/api/generate", OllamaGenerate, asked.or(Some(true))),
        ];
        let known = endings.into_iter().find(|(ending, ..)| path.ends_with(ending));
        let by_shape = || body["messages"].is_array().then_some(("", OpenAiChat, asked));
        known.or_else(by_shape).map(|(_, format, streamed)| (format, streamed == Some(true)))
    }
}

/// Cuts text into deltas of this many characters.
pub fn deltas(text: &str, characters: usize) -> Vec<String> {
    text.chars().collect::<Vec<_>>().chunks(characters.max(1)).map(String::from_iter).collect()
}

/// Harmless text of exactly this many characters, in which no sentence repeats.
pub fn prose(characters: usize) -> String {
    const SIGHTS: [&str; 5] = [
        "a calm sea",
        "gulls over the pier",
        "fog in the bay",
        "a ferry heading north",
        "rain on the lantern",
    ];
    let mut text = String::with_capacity(characters + 64);
    for (day, sight) in (1..).zip(SIGHTS.iter().cycle()) {
        if text.len() >= characters {
            break;
        }
        text += &format!("On day {day} the keeper saw {sight}. ");
    }
    text.truncate(characters);
    text
}

/// An SSE event with data alone.
pub fn sse(data: &Value) -> Bytes {
    format!("data: {data}\n\n").into()
}

/// An SSE event that is named after its `type`.
pub fn named_sse(data: &Value) -> Bytes {
    format!("event: {}\ndata: {data}\n\n", data["type"].as_str().unwrap_or("message")).into()
}

/// The reply of an endpoint that generates no text.
pub(crate) fn reply_without_text(path: &str, request: &Value) -> Option<Value> {
    match path.split('?').next()?.rsplit('/').next()? {
        "embeddings" => Some(openai::embeddings(request["input"].as_array().map_or(1, Vec::len), 8)),
        "models" => {
            Some(json!({"object": "list", "data": [{"id": MODEL, "object": "model", "owned_by": "testkit"}]}))
        }
        _ => None,
    }
}
