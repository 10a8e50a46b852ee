//! The process that reads one document: bytes on standard input, a line of JSON on standard output.

use std::io::{self, BufWriter, Read, Write};
use std::process::ExitCode;

use rlimit::Resource;

use super::reader;

/// The first argument, which makes the program a reader. The second is the document's length.
pub const ARGUMENT: &str = "__read-document";
/// The Helm chart's memory rule counts this for each child.
const MEMORY_BYTES: u64 = 256 << 20;
const CPU_SECONDS: u64 = 5;

/// Does the child's work if this process was started as one.
pub fn run_if_child() -> Option<ExitCode> {
    let mut arguments = std::env::args_os().skip(1);
    if arguments.next()? != ARGUMENT {
        return None;
    }
    let length = arguments.next()?.to_str()?.parse().ok()?;
    Some(if run(length).is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn run(length: usize) -> io::Result<()> {
    limit_this_process()?;
    let mut bytes = vec![0; length];
    io::stdin().read_exact(&mut bytes)?;
    let mut output = BufWriter::new(io::stdout().lock());
    serde_json::to_writer(&mut output, &reader::read(bytes))?;
    output.flush()
}

fn limit_this_process() -> io::Result<()> {
    // Linux ignores a limit of zero when core files go to a program, but writes none at all with a limit of one.
    lower(Resource::CORE, 1)?;
    lower(Resource::CPU, CPU_SECONDS)?;
    // With no new descriptors, the process can open neither a file nor a socket.
    lower(Resource::NOFILE, 0)?;
    lower(Resource::FSIZE, 0)?;
    lower(Resource::NPROC, 0)?;
    // Other systems, on which the service is only developed, reject or ignore this limit.
    if cfg!(target_os = "linux") {
        lower(Resource::DATA, MEMORY_BYTES)?;
    }
    Ok(())
}

/// Lowers the hard limit too, so that the process can't raise it again.
fn lower(resource: Resource, limit: u64) -> io::Result<()> {
    let limit = limit.min(resource.get_hard()?);
    resource.set(limit, limit)
}
