//! Tests through the real Envoy and the real binary. Only AIRS and the model are emulated.

#[allow(dead_code, unused_imports)]
mod harness;

mod chat;
mod deploy;
mod emulator;
mod fail_closed;
mod live;
mod records;
mod operations;
mod formats;
mod sample_model;
mod scanning;
mod sdk;
mod semantic;
mod wiring;
mod streams;
