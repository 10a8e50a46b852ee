//! Runs the reader in a child process, so that no document can crash the service or use up its memory.

use std::io;
use std::path::PathBuf;
use std::process::{ExitStatus, Stdio};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::Command;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout_at};

use super::contents::{Contents, MOST_TEXT_BYTES, MOST_UNPACKED_BYTES, OverLimit};
use super::{child, reader};
use crate::refusal::{Code, Refusal};

/// The Helm chart's memory rule counts this many children.
pub const MOST_CHILDREN: usize = 2;
/// JSON's escapes at most double the text, which has no control characters but tabs and line ends.
const MOST_OUTPUT_BYTES: u64 = 2 * MOST_TEXT_BYTES as u64 + 1024;

static CHILDREN: Semaphore = Semaphore::const_new(MOST_CHILDREN);

/// Waits for a free place, and reads the document. Dropping the future kills the child.
pub async fn extract(bytes: &[u8], deadline: Instant) -> Result<Contents, Refusal> {
    // A test harness or a fuzzer can't be started as a child.
    if cfg!(any(test, fuzzing)) {
        return reader::read(bytes.to_vec()).map_err(over_limit);
    }
    let queued = Instant::now();
    let Ok(Ok(_permit)) = timeout_at(deadline, CHILDREN.acquire()).await else { return Err(busy()) };
    let started = Instant::now();
    match timeout_at(deadline, run_child(bytes)).await {
        Ok(Ok((status, output))) => interpret(status, &output),
        Ok(Err(error)) => {
            tracing::error!("the process that reads documents could not be run: {error}");
            Err(Refusal::because(Code::Overloaded, "the reader of documents could not be started"))
        }
        // Most of the time went by in the queue, so the same document may well succeed later.
        Err(_) if started - queued > started.elapsed() => Err(busy()),
        Err(_) => Err(Refusal::because(Code::TooLarge, "the documents take too long to read")),
    }
}

async fn run_child(bytes: &[u8]) -> io::Result<(ExitStatus, Vec<u8>)> {
    let mut child = Command::new(own_program()?)
        .arg0(env!("CARGO_PKG_NAME"))
        .args([child::ARGUMENT, &bytes.len().to_string()])
        .env_clear()
        // By default the allocator maps a gigabyte before `main`, which the child's limit would not cover.
        .env("MIMALLOC_ARENA_RESERVE", "32MiB")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        // The message of a panic could quote the document.
        .stderr(Stdio::null())
        .kill_on_drop(true)
        .spawn()?;
    let (Some(mut stdin), Some(stdout)) = (child.stdin.take(), child.stdout.take()) else {
        return Err(io::ErrorKind::BrokenPipe.into());
    };
    // The child reads all of its input before it writes. If it dies first, its status says so.
    let _ = stdin.write_all(bytes).await;
    drop(stdin);
    let mut output = Vec::new();
    stdout.take(MOST_OUTPUT_BYTES).read_to_end(&mut output).await?;
    Ok((child.wait().await?, output))
}

/// On Linux this is the running program even after an upgrade has replaced its file.
fn own_program() -> io::Result<PathBuf> {
    if cfg!(target_os = "linux") { Ok("/proc/self/exe".into()) } else { std::env::current_exe() }
}

fn interpret(status: ExitStatus, output: &[u8]) -> Result<Contents, Refusal> {
    if let Ok(result) = serde_json::from_slice::<Result<Contents, OverLimit>>(output)
        && status.success()
    {
        return result.map_err(over_limit);
    }
    tracing::warn!("the process that read a document ended with {status}");
    let was_killed = status.code().is_none();
    if was_killed {
        return Err(Refusal::because(Code::TooLarge, "a document needs too much memory or time to read"));
    }
    Err(Refusal::unreadable("a document crashed its reader"))
}

fn over_limit(limit: OverLimit) -> Refusal {
    let reason = match limit {
        OverLimit::Text => format!("a document has more than {} MiB of text", MOST_TEXT_BYTES >> 20),
        OverLimit::Unpacked => format!("a document unpacks to more than {} MiB", MOST_UNPACKED_BYTES >> 20),
        OverLimit::Nesting => "a document is nested too deeply".to_owned(),
    };
    Refusal::because(Code::TooLarge, reason)
}

fn busy() -> Refusal {
    Refusal::because(Code::Overloaded, "too many documents are waiting to be read")
}
