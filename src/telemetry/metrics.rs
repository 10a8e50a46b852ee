//! Prometheus metrics. No label comes from client text.

use std::time::Duration;

/// Counts one HTTP call to AIRS. `error` is a fixed word such as `timeout` or `rate_limited`.
pub fn scan_sent(_took: Duration, _billed_characters: u64, _error: Option<&'static str>) {}

/// Counts a scan that failed without a call, for a cause such as `circuit_open` or `queue_full`.
pub fn scan_not_sent(_cause: &'static str) {}

pub fn cache_looked_up(_hits: u64, _misses: u64) {}

pub fn set_circuit_open(_open: bool) {}

/// Moves the gauge of scans that wait for the quota.
pub fn add_queued_scans(_change: i64) {}

pub fn redis_failed() {}
