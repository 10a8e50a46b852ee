//! Serves the AIRS emulator and the sample model, for the demo and the benchmarks.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Context;
use clap::Parser;
use testkit::formats::prose;
use testkit::{BAD, Emulator, Format, INJECTION, Model, PII, Reply, airs};

/// In a benchmark, the mocks share the processor with what is measured.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Serves an emulator of Prisma AIRS, which knows only a few trigger strings, and a sample model.
///
/// The first line of output is JSON with both URLs and the emulator's key. GET /stats on the emulator counts
/// scans and billed characters, and DELETE /stats resets the counts.
#[derive(Parser)]
struct Arguments {
    /// Where the emulator listens
    #[arg(long, default_value = "127.0.0.1:0")]
    airs: SocketAddr,
    /// Where the model listens
    #[arg(long, default_value = "127.0.0.1:0")]
    model: SocketAddr,
    /// The API key that the emulator accepts
    #[arg(long, default_value = airs::KEY)]
    key: String,
    /// How long a scan takes
    #[arg(long, default_value_t = 0)]
    latency_ms: u64,
    /// The length of the model's reply, instead of one short sentence
    #[arg(long)]
    reply_characters: Option<usize>,
    /// Characters in each streamed delta
    #[arg(long, default_value_t = 8)]
    delta_characters: usize,
    /// The pause between streamed events
    #[arg(long, default_value_t = 0)]
    pace_ms: u64,
    /// Answers requests that contain KEYWORD with TEXT. May be repeated; the first match wins
    #[arg(long, num_args = 2, value_names = ["KEYWORD", "TEXT"])]
    say_when: Vec<String>,
    /// Answers a chat request with its first message, unstreamed
    #[arg(long)]
    echo: bool,
}

fn main() -> anyhow::Result<()> {
    let arguments = Arguments::parse();
    let emulator = Emulator::listen(arguments.airs, None).context("the emulator can't listen")?;
    emulator.set_recording(false);
    emulator.set_key(&arguments.key);
    emulator.set_latency(Duration::from_millis(arguments.latency_ms));

    let model = Model::listen(arguments.model, None).context("the model can't listen")?;
    model.set_recording(false);
    model.set_pace(arguments.delta_characters, Duration::from_millis(arguments.pace_ms));
    if let Some(characters) = arguments.reply_characters {
        model.say(prose(characters));
    }
    for [keyword, text] in arguments.say_when.as_chunks().0 {
        model.say_when(keyword, text);
    }
    if arguments.echo {
        model.script_with(|request| {
            Reply::json(
                &Format::OpenAiChat
                    .reply(request.json()["messages"][0]["content"].as_str().unwrap_or_default()),
            )
        });
    }

    println!("{}", serde_json::json!({"airs": emulator.url(), "model": model.url(), "key": arguments.key}));
    eprintln!(
        "This is an emulator, not Prisma AIRS. It knows only a few trigger strings, such as \"{INJECTION}\", \
         \"{BAD}\" and \"{PII}\". Its profiles are {}.",
        [airs::BLOCK, airs::ALERT, airs::MASK_BLOCK, airs::MASK_ALLOW].join(", ")
    );
    loop {
        std::thread::park();
    }
}
