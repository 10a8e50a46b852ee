//! What the tests, the demo and the benchmarks put around airs-extproc. None of it is shipped.
//!
//! [`Emulator`] and [`Model`] run in this process, on threads of their own. [`Envoy`] and [`Redis`] are
//! the real programs, from `.tools/`. Everything listens on loopback and stops when it is dropped.
//! Being test code, this crate panics where a library would return an error.

pub mod airs;
mod certificates;
mod client;
pub mod documents;
mod embeddings;
mod encoding;
mod envoy;
pub mod formats;
mod model;
mod postgres;
mod process;
mod redis;
mod server;
pub mod socket;
mod tls_front;
pub mod tools;
mod wait;

pub use airs::{BAD, Emulator, Fault, INJECTION, PII, PII_DIGITS, PII_MASKED, RetryAfter, Scan};
pub use certificates::Certificates;
pub use client::{Answer, Call, Streaming};
pub use embeddings::{EmbeddingCall, EmbeddingService};
pub use encoding::Encoding;
pub use envoy::Envoy;
pub use formats::Format;
pub use model::{Gate, Model, Received, Reply};
pub use postgres::Postgres;
pub use process::{Port, Process};
pub use redis::Redis;
pub use tls_front::{Preamble, TlsFront};
pub use wait::{PATIENCE, eventually, wait_until};
