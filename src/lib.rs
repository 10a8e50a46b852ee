//! Guards LLM and MCP traffic in Envoy.
//!
//! Data flows one way, `envoy` → `exchange` → `framing` → `formats` → `guards`, and a decision comes back.

// A panic would end an exchange that a refusal could have explained.
#![cfg_attr(not(test), deny(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

pub mod budget;
pub mod cli;
pub mod config;
pub mod envoy;
pub mod exchange;
pub mod formats;
pub mod framing;
pub mod guards;
#[cfg(any(test, fuzzing))]
pub mod invariants;
pub mod json;
pub mod refusal;
pub mod segment;
pub mod server;
pub mod service;
pub mod telemetry;
