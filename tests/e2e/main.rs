//! Tests through the real Envoy and the real binary. Only AIRS and the model are emulated.

#[allow(dead_code, unused_imports)]
mod harness;

mod deploy;
mod emulator;
mod sample_model;
mod semantic;
