//! `airs-extproc report`: turns audit lines into one HTML page.

mod audit_line;
mod page;
mod ranking;
mod summary;
mod time_series;
mod waits;

use std::fs::File;
use std::io::{self, BufRead, BufReader, IsTerminal, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use flate2::bufread::MultiGzDecoder;

use super::support::print;
use audit_line::AuditLine;
use summary::Summary;

/// No audit line is this long. A longer line is skipped, so that a file with no line breaks takes no more memory.
const LONGEST_LINE: u64 = 1 << 20;
const GZIP_MARK: &[u8] = b"\x1f\x8b";
const LINES_PER_PROGRESS_NOTE: u64 = 50_000;

#[derive(clap::Args)]
pub struct Args {
    /// Logs with audit lines in them, plain or in gzip, or - for standard input. Other lines are skipped
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let mut summary = Summary::default();
    let shows_progress = io::stderr().is_terminal();
    let result = args.files.iter().try_for_each(|path| {
        read(path, &mut summary, shows_progress).with_context(|| format!("can't read {}", path.display()))
    });
    if shows_progress {
        // This erases the progress note.
        eprint!("\r\x1b[K");
    }
    result?;
    ensure!(
        summary.exchanges() > 0,
        "there is no audit line in the input; the service writes those to standard output, in UTF-8 and one to a line"
    );
    print(&page::render(&summary)?)
}

fn read(path: &Path, summary: &mut Summary, shows_progress: bool) -> io::Result<()> {
    let source: Box<dyn Read> = if path == "-" { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let mut reader: Box<dyn BufRead> = Box::new(BufReader::with_capacity(1 << 16, source));
    if reader.fill_buf()?.starts_with(GZIP_MARK) {
        reader = Box::new(BufReader::new(MultiGzDecoder::new(reader)));
    }
    let mut line = Vec::new();
    for number in 1_u64.. {
        line.clear();
        let length = reader.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut line)?;
        if length == 0 {
            break;
        }
        if length as u64 == LONGEST_LINE && !line.ends_with(b"\n") {
            reader.skip_until(b'\n')?;
        }
        match AuditLine::parse(&line) {
            Some(exchange) => summary.add(&exchange),
            None => summary.other_lines += 1,
        }
        if shows_progress && number % LINES_PER_PROGRESS_NOTE == 0 {
            eprint!("\r\x1b[K{}: {} lines", path.display(), page::thousands(number));
        }
    }
    Ok(())
}
