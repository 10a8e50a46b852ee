//! What the subcommands share.

use std::io::{ErrorKind, Write};

/// The runtime for a subcommand. It has threads even for one worker, since huge bodies use `block_in_place`.
pub fn runtime(threads: usize) -> std::io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build()
}

/// Writes to standard output, whose reader may leave early, as `head` does.
pub fn print(text: &str) -> anyhow::Result<()> {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}
