//! Guards LLM and MCP traffic in Envoy.
//!
//! Data flows one way, `envoy` → `exchange` → `framing` → `formats` → `guards`, and a decision comes back.

pub mod budget;
pub mod cli;
pub mod config;
pub mod envoy;
pub mod exchange;
pub mod formats;
pub mod framing;
pub mod guards;
pub mod json;
pub mod refusal;
pub mod segment;
pub mod server;
pub mod service;
pub mod telemetry;
