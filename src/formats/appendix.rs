//! Generates docs/structural-fields.md. The end-to-end sweep then checks that no other field passes unscanned.

use super::format::Format;
use super::{a2a, anthropic, bedrock, gemini, mcp, ollama, openai_chat};
use super::{openai_completions, openai_embeddings, openai_realtime, openai_responses};

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/structural-fields.md");

const INTRODUCTION: &str = "\
# Structural fields

`scripts/update-deploy` generates this appendix. [Formats](formats.md) says when these fields are scanned after all.
";

/// One API's part of the page. The ids and enums come from `Format::structural`. The lists here name the fields that
/// its tables of members exempt in one place only.
struct Section {
    formats: &'static [&'static Format],
    placed_ids: &'static str,
    signatures_and_media: &'static str,
    tokens: &'static str,
    credentials: &'static str,
}

const EMPTY: Section =
    Section { formats: &[], placed_ids: "", signatures_and_media: "", tokens: "", credentials: "" };

static SECTIONS: &[Section] = &[
    Section {
        formats: &[&openai_chat::FORMAT, &openai_completions::FORMAT],
        placed_ids: "function.name custom.name function_call audio reasoning error.code error.param file_id",
        signatures_and_media: "thought_signature reasoning_details.signature reasoning_details.data \
            input_audio.data image_url.url video_url.url audio_url.url file_data",
        tokens: "logprobs prompt_logprobs token_id token_ids prompt_token_ids",
        ..EMPTY
    },
    Section {
        formats: &[&openai_responses::FORMAT],
        placed_ids: "previous_response_id conversation prompt.version error.code error.param file_id input.name \
            output.name item.name",
        signatures_and_media: "encrypted_content image_url file_data input_audio.data partial_image_b64 output.result",
        tokens: "logprobs",
        credentials: "tools.authorization tools.headers",
    },
    Section {
        formats: &[&openai_realtime::FORMAT],
        placed_ids: "name session.audio prompt.version detail",
        signatures_and_media: "audio",
        tokens: "logprobs",
        credentials: "client_secret",
    },
    Section { formats: &[&openai_embeddings::FORMAT], signatures_and_media: "embedding embeddings", ..EMPTY },
    Section {
        formats: &[&anthropic::FORMAT],
        placed_ids: "thinking.display file_id content.name content_block.name",
        signatures_and_media: "signature encrypted_content encrypted_index content.data content_block.data source.data",
        credentials: "authorization_token",
        ..EMPTY
    },
    Section {
        formats: &[&gemini::FORMAT],
        placed_ids: "cached_content function_call.name function_response.name",
        signatures_and_media: "thought_signature inline_data.data",
        tokens: "logprobs_result",
        ..EMPTY
    },
    Section {
        formats: &[&bedrock::FORMAT],
        placed_ids: "tool_use.name",
        signatures_and_media: "signature redacted_content source.bytes",
        ..EMPTY
    },
    Section {
        formats: &[&ollama::FORMAT],
        placed_ids: "function.name format",
        signatures_and_media: "images",
        tokens: "logprobs context",
        ..EMPTY
    },
    Section {
        formats: &[&mcp::FORMAT],
        placed_ids: "params.name cursor next_cursor result.action",
        signatures_and_media: "request_state content.data blob icons.src",
        ..EMPTY
    },
    Section {
        formats: &[&a2a::RPC],
        placed_ids: "page_token next_page_token",
        signatures_and_media: "signatures raw file.bytes file_with_bytes",
        ..EMPTY
    },
    Section { formats: &[&super::generic::FORMAT], placed_ids: "model jsonrpc id method", ..EMPTY },
];

impl Section {
    fn markdown(&self) -> String {
        let names: Vec<_> = self.formats.iter().map(|format| format.name).collect();
        let keys = self.formats.iter().flat_map(|format| format.structural.iter().copied());
        let lists = [
            ("Ids and enums", code_list(keys.chain(self.placed_ids.split_whitespace()))),
            ("Signatures and media", code_list(self.signatures_and_media.split_whitespace())),
            ("Tokens", code_list(self.tokens.split_whitespace())),
            ("Credentials", code_list(self.credentials.split_whitespace())),
        ];
        let mut markdown = format!("\n## {}\n\n", code_list(names.into_iter()));
        for (title, list) in lists {
            if !list.is_empty() {
                markdown += &format!("- {title}: {list}\n");
            }
        }
        markdown
    }
}

fn code_list<'a>(words: impl Iterator<Item = &'a str>) -> String {
    let sorted: std::collections::BTreeSet<_> = words.collect();
    sorted.into_iter().map(|word| format!("`{word}`")).collect::<Vec<_>>().join(", ")
}

#[test]
fn the_appendix_is_up_to_date() {
    let page = INTRODUCTION.to_owned() + &SECTIONS.iter().map(Section::markdown).collect::<String>();
    if std::env::var_os("UPDATE_APPENDIX").is_some() {
        std::fs::write(PAGE, &page).unwrap();
    }
    assert_eq!(std::fs::read_to_string(PAGE).unwrap(), page, "run scripts/update-deploy");
    for format in super::FORMATS {
        assert!(page.contains(&format!("`{}`", format.name)), "{} has no section", format.name);
    }
}
