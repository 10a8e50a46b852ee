//! The Prisma AIRS guard.
//!
//! A `scan_run` looks an input up in the `cache` and gives the rest to an `input_scanner`. That has `plan` turn
//! segments into scans, sends them through the `scanner` (limiter, breaker, client), and draws a `conclusion` from
//! each `verdict`. After a block, a `search` may find the segments at fault.

mod breaker;
mod cache;
mod cache_entry;
mod cache_key;
mod client;
mod conclusion;
mod deprecated;
mod events;
mod failure;
mod grid;
mod guard;
mod in_flight;
mod input_cache;
mod input_scanner;
mod items;
mod label;
mod limiter;
mod masked_copy;
mod pacer;
mod plan;
mod quota;
mod request;
mod results;
mod scan;
mod scan_run;
mod scan_text;
mod scanner;
mod search;
mod shared;
mod split;
mod tool_json;
mod verdict;

#[allow(deprecated)]
pub use deprecated::{Finding, gravity};
pub use guard::AirsGuard;

#[cfg(test)]
mod tests;
