//! Tests through the real Envoy and the real binary. Only AIRS and the model are emulated.

#[allow(dead_code, unused_imports)]
mod harness;

mod chat;
mod deploy;
mod emulator;
mod fail_closed;
mod formats;
mod live;
mod operations;
mod records;
mod sample_model;
mod scanning;
mod sdk;
mod semantic;
mod streams;
mod wiring;
