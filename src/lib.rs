//! Guards LLM and MCP traffic in Envoy.
//!
//! This crate is a program. Its modules are exported for its own tests and benchmarks, and what is exported keeps
//! its path. `docs/architecture.md` describes how they fit together.

// A panic would end an exchange that a refusal could have explained.
#![cfg_attr(not(test), deny(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

#[doc(hidden)]
pub mod budget;
#[doc(hidden)]
pub mod cli;
#[doc(hidden)]
pub mod config;
mod crypto;
mod documents;
#[doc(hidden)]
pub mod envoy;
#[doc(hidden)]
pub mod exchange;
#[doc(hidden)]
pub mod formats;
#[doc(hidden)]
pub mod framing;
#[doc(hidden)]
pub mod guards;
#[cfg(any(test, fuzzing))]
pub mod invariants;
#[doc(hidden)]
pub mod json;
mod outcome;
#[doc(hidden)]
pub mod refusal;
#[doc(hidden)]
pub mod segment;
#[doc(hidden)]
pub mod server;
#[doc(hidden)]
pub mod service;
#[doc(hidden)]
pub mod telemetry;
