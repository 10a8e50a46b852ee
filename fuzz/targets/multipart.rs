#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| airs_extproc::invariants::multipart(input));
