//! Tests through the real Envoy and the real binary. Only AIRS and the model are emulated.

mod harness;

mod agents;
mod bodies;
mod chat;
mod deploy;
mod documents;
mod duplex_requests;
mod emulator;
mod fail_closed;
mod faults;
mod formats;
mod live;
mod operations;
mod patterns;
mod records;
mod replies;
mod reversible;
mod sample_model;
mod scanning;
mod sdk;
mod semantic;
mod sockets;
mod streams;
mod wiring;
