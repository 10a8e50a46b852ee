//! The service's own log, on standard error.

use std::io::{self, Write};
use std::sync::LazyLock;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

use super::sink::Sink;

static LOG: LazyLock<Sink> = LazyLock::new(|| Sink::start("log", io::stderr()));

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

pub fn start(level: LevelFilter, format: Format) {
    // Libraries stay silent at every level: theirs print frames, headers and query parameters.
    let only_ours =
        tracing_subscriber::registry().with(Targets::new().with_target(env!("CARGO_CRATE_NAME"), level));
    let lines = tracing_subscriber::fmt::layer().with_writer(|| Line).with_ansi(false).with_target(false);
    match format {
        Format::Text => only_ours.with(lines).init(),
        Format::Json => only_ours.with(lines.json().flatten_event(true)).init(),
    }
    // A panic's message can quote the string that it was working on, so only the place is logged.
    std::panic::set_hook(Box::new(|panic| {
        let place = panic.location().map(ToString::to_string).unwrap_or_default();
        tracing::error!(%place, "panic; please report this bug");
        if std::thread::current().name() == Some("main") {
            flush();
        }
    }));
}

pub fn flush() {
    LOG.flush();
}

/// The subscriber writes each event in one call.
struct Line;

impl Write for Line {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        LOG.push(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
