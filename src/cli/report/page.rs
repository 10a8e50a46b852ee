//! Hands the summary to `page.html`, which lays it out.

use std::time::{Duration, UNIX_EPOCH};

use minijinja::syntax::SyntaxConfig;
use minijinja::value::Serde;
use serde_json::{Value, json};

use super::audit_line::Outcome;
use super::ranking::{Count, Ranking};
use super::summary::Summary;
use super::time_series::{DAY, TimeSeries};
use super::waits::Waits;

const ROWS: usize = 6;
const MOST_TIME_LABELS: u64 = 10;

pub fn render(summary: &Summary) -> Result<String, minijinja::Error> {
    let mut jinja = minijinja::Environment::new();
    jinja.set_syntax(
        SyntaxConfig::builder().trim_blocks(true).lstrip_blocks(true).keep_trailing_newline(true).build()?,
    );
    // Clients choose some of the names, so every value is escaped.
    jinja.set_auto_escape_callback(|_| minijinja::AutoEscape::Html);
    jinja.set_undefined_behavior(minijinja::UndefinedBehavior::Strict);
    jinja.add_filter("thousands", thousands);
    jinja.add_filter("share_of", share_of);
    jinja.add_filter("axis_top", axis_top);
    jinja.render_str(include_str!("page.html"), Serde(variables(summary)))
}

fn variables(summary: &Summary) -> Value {
    let series = &summary.over_time;
    json!({
        "from": minute(series.first),
        "to": minute(series.last),
        "other_lines": summary.other_lines,
        "all": count(summary.all),
        "blocked": count(summary.count(Outcome::Blocked)),
        "refused": count(summary.count(Outcome::Refused)),
        "unscanned": count(summary.count(Outcome::Unscanned)),
        "edited": count(summary.count(Outcome::Edited)),
        "interval": humantime::format_duration(Duration::from_secs(series.width)).to_string(),
        "intervals": intervals(series),
        "by_policy": ranking(&summary.blocked_by_policy),
        "by_detector": ranking(&summary.blocked_by_detector),
        "by_user": ranking(&summary.blocked_by_user),
        "by_code": ranking(&summary.refused_by_code),
        "by_reason": ranking(&summary.unscanned_by_reason),
        "edits": ranking(&summary.edits),
        "scans": summary.scans,
        "billed_characters": summary.billed_characters,
        "cache_hits": summary.cache_hits,
        "prompt_waits": percentiles(&summary.prompt_waits),
        "response_waits": percentiles(&summary.response_waits),
    })
}

fn count(count: Count) -> Value {
    json!({"enforced": count.enforced, "monitored": count.monitored, "total": count.total()})
}

fn ranking(ranking: &Ranking) -> Value {
    let top = ranking.top(ROWS);
    let shown: u64 = top.iter().map(|(_, count)| count.total()).sum();
    let rows: Vec<_> =
        top.into_iter().map(|(name, found)| json!({"name": name, "count": count(found)})).collect();
    json!({"rows": rows, "rest": ranking.sum.total() - shown, "is_approximate": ranking.is_approximate})
}

fn intervals(series: &TimeSeries) -> Vec<Value> {
    let starts = series.starts();
    // These steps put the labels on round times, whatever the intervals' width.
    let steps = [1, 2, 4, 6, 12];
    let step = steps.into_iter().find(|step| starts.len() as u64 <= step * MOST_TIME_LABELS).unwrap_or(12);
    let interval = |start: u64| {
        let of = |outcome| series.count(start, outcome);
        let parts = [
            ("blocked", of(Outcome::Blocked).enforced),
            ("would-block", of(Outcome::Blocked).monitored),
            ("refused", of(Outcome::Refused).total()),
            ("unscanned", of(Outcome::Unscanned).total()),
            ("edited", of(Outcome::Edited).total()),
        ];
        let has_label = start.is_multiple_of(step * series.width);
        json!({
            "time": minute(start),
            "label": if has_label { time_label(start, series) } else { String::new() },
            "total": series.total(start),
            "flagged": parts.iter().map(|(_, count)| count).sum::<u64>(),
            "parts": parts,
        })
    };
    starts.iter().copied().map(interval).collect()
}

fn percentiles(waits: &Waits) -> Vec<u64> {
    [50, 95, 99].into_iter().filter_map(|percent| waits.percentile(percent)).collect()
}

/// Such as `2026-12-01 09:30:12`.
fn timestamp(second: u64) -> String {
    let time = humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(second));
    time.to_string().replace('T', " ").replace('Z', "")
}

fn minute(second: u64) -> String {
    timestamp(second)[..16].to_owned()
}

/// The part of a timestamp that tells the chart's intervals apart.
fn time_label(second: u64, series: &TimeSeries) -> String {
    let part = if series.width >= DAY {
        0..10
    } else if series.last - series.first > DAY {
        5..16
    } else if series.width >= 60 {
        11..16
    } else {
        11..19
    };
    timestamp(second)[part].to_owned()
}

/// Such as `1,234,567`.
pub fn thousands(number: u64) -> String {
    match number / 1000 {
        0 => number.to_string(),
        rest => format!("{},{:03}", thousands(rest), number % 1000),
    }
}

fn share_of(part: u64, whole: u64) -> String {
    let percent = 100.0 * part as f64 / whole.max(1) as f64;
    if part > 0 && percent < 0.1 { "under 0.1%".to_owned() } else { format!("{percent:.1}%") }
}

/// A round, even number that is no less than the tallest bar.
fn axis_top(tallest: u64) -> u64 {
    let unit = 10_u64.pow(tallest.max(1).ilog10());
    let top = tallest.max(1).next_multiple_of(unit);
    top.next_multiple_of(2)
}
