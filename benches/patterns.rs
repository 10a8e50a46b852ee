//! Accuracy and speed of the built-in patterns. docs/patterns.md has the figures.
//!
//! `EXTERNAL_TEST_DATA=FOLDER cargo bench --workspace --bench patterns`

#[path = "../tests/e2e/patterns/personal_data.rs"]
mod personal_data;

use std::fs;
use std::hint::black_box;
use std::path::Path;
use std::time::{Duration, Instant};

use personal_data::AllPatterns;
use testkit::tools;

const RUNS: usize = 30;

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let patterns = AllPatterns::new().await;
    if let Some(accuracy) = patterns.accuracy().await {
        for (name, found) in &accuracy.found {
            println!("{name}: {} of {} found", found.count, found.of);
        }
        println!("Other sentences: {} of {} changed", accuracy.false_alarms.count, accuracy.false_alarms.of);
    }
    for (name, path) in [
        ("Prose", "LICENSE"),
        ("Markdown", "docs"),
        ("Rust", "src"),
        ("Python and shell", "scripts"),
        ("A lock file", "Cargo.lock"),
    ] {
        let text = text_under(&tools::root().join(path));
        let mut times = Vec::new();
        for _ in 0..RUNS {
            let began = Instant::now();
            black_box(patterns.masks(&text).await);
            times.push(began.elapsed());
        }
        times.sort();
        let median: Duration = times[RUNS / 2];
        println!("{name} ({path}): {:.0} MB/s", text.len() as f64 / 1e6 / median.as_secs_f64());
    }
}

/// The text of a file, or of all text files in a folder.
fn text_under(path: &Path) -> String {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| text_under(&entry.path())).collect(),
        Err(_) => fs::read_to_string(path).unwrap_or_default(),
    }
}
