//! Runs each invariant on the fuzzer's seeds and findings, and on seeded changes to them.

use std::path::Path;

use fastrand::Rng;

use super::{FORBIDDEN, SECRET};

const CASES: usize = 3000;
const SNIPPETS: [&str; 16] = [
    FORBIDDEN, SECRET, "\"", "\\", "\\u00e9", "\\ud83d", "é😀", "\n", "\r", "\n\n", "{", "}", "[", "]",
    "null", "data: ",
];

#[test]
fn json() {
    holds(super::json);
}

#[test]
fn masks() {
    holds(super::masks);
}

#[test]
fn framing() {
    holds(super::framing);
}

#[test]
fn multipart() {
    holds(super::multipart);
}

#[test]
fn decoding() {
    holds(super::decoding);
}

#[test]
fn formats() {
    holds(super::formats);
}

#[test]
fn exchange() {
    holds(super::exchange);
}

fn holds(invariant: fn(&[u8])) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz/seeds");
    let mut files: Vec<_> = folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    files.sort();
    let seeds: Vec<_> = files.iter().map(|file| std::fs::read(file).unwrap()).collect();
    let mut rng = Rng::with_seed(1);
    let changed = (0..CASES).map(|case| change(&seeds[case % seeds.len()], &seeds, &mut rng));
    let breaks = |input: &Vec<u8>| std::panic::catch_unwind(|| invariant(input)).is_err();
    let failures = seeds.iter().cloned().chain(changed).filter(breaks).take(5);
    let failures: Vec<_> = failures.map(|input| input.escape_ascii().to_string()).collect();
    assert!(failures.is_empty(), "these inputs failed:\n{}", failures.join("\n"));
}

/// New choices, and a few edits of the payload.
fn change(seed: &[u8], seeds: &[Vec<u8>], rng: &mut Rng) -> Vec<u8> {
    let mut payload = super::Choices::split(seed).1.to_vec();
    for _ in 0..rng.usize(..4) {
        let other = &seeds[rng.usize(..seeds.len())];
        let at = rng.usize(..=payload.len());
        let (span, bytes) = match rng.u8(..6) {
            0 => (at..payload.len().min(at + rng.usize(..8)), &[][..]),
            1 => (at..at, SNIPPETS[rng.usize(..SNIPPETS.len())].as_bytes()),
            2 => (piece(&payload, b'\n', rng), &other[piece(other, b'\n', rng)]),
            3 => (piece(&payload, b'"', rng), &other[piece(other, b'"', rng)]),
            _ => (piece(&payload, b'"', rng), SNIPPETS[rng.usize(..2)].as_bytes()),
        };
        payload.splice(span, bytes.iter().copied());
    }
    (0..16).map(|_| rng.u8(b'0'..)).chain([b'\n']).chain(payload).collect()
}

/// What lies between two delimiters: a line, or the content of a string.
fn piece(bytes: &[u8], delimiter: u8, rng: &mut Rng) -> std::ops::Range<usize> {
    let delimiters: Vec<_> = memchr::memchr_iter(delimiter, bytes).collect();
    let step = if delimiter == b'"' { 2 } else { 1 };
    rng.choice(delimiters.windows(2).step_by(step)).map_or(0..0, |pair| pair[0] + 1..pair[1])
}
