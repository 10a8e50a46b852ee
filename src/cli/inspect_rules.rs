//! The semantic side of `inspect`: the nearest rules, and error rates on labelled examples.

use std::fmt::Write;

use anyhow::{Context, ensure};
use serde::Deserialize;

use crate::config::{Config, Rules};
use crate::guards::GuardInput;
use crate::guards::semantic::{SemanticGuard, Survey};
use crate::refusal::Phase;
use crate::segment::{Age, Kind, Segment};

#[derive(Deserialize)]
struct Example {
    text: String,
    expect: Expectation,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Expectation {
    Pass,
    Block,
}

/// Loads the model only when a text meets rules.
pub struct NearestRules<'a> {
    config: &'a Config,
    guard: Option<SemanticGuard>,
}

impl<'a> NearestRules<'a> {
    pub fn new(config: &'a Config) -> Self {
        Self { config, guard: None }
    }

    /// Empty if the input's policy has no rules for its phase.
    pub async fn describe(&mut self, input: &GuardInput) -> anyhow::Result<String> {
        let policy = &input.caller.policy_name;
        let Some(rules) = rules(self.config, policy, input.phase) else { return Ok(String::new()) };
        let guard = match &mut self.guard {
            Some(guard) => guard,
            none => none.insert(SemanticGuard::in_memory(self.config).await?),
        };
        list_nearest(&guard.survey(policy, input.phase, &input.segments).await?, rules)
    }
}

fn list_nearest(survey: &Survey, rules: &Rules) -> anyhow::Result<String> {
    let mut report = String::new();
    for (title, nearest, limit) in [
        ("deny rules, whole texts", &survey.deny_whole, rules.max_distance),
        ("deny rules, passages", &survey.deny_window, rules.window_limit()),
        ("allow rules", &survey.allow, rules.max_distance),
    ] {
        if !nearest.is_empty() {
            writeln!(report, "nearest {title} (a match is at most {limit:.3}):")?;
        }
        for rule in nearest {
            let mark = if rule.distance <= limit { "match" } else { "" };
            writeln!(report, "  {:.3}  {mark:<5}  {:?}", rule.distance, rule.rule)?;
        }
    }
    match survey.blocked_by(rules.max_distance, rules.window_limit()) {
        Some(list) => writeln!(report, "semantic rules: blocked by the {list} list")?,
        None => writeln!(report, "semantic rules: passed")?,
    }
    Ok(report)
}

/// A table of both kinds of error at each threshold. `examples` has a JSON object on each line.
pub async fn error_rates(
    config: &Config,
    policy: &str,
    phase: Phase,
    examples: &str,
) -> anyhow::Result<String> {
    let rules = rules(config, policy, phase).with_context(|| {
        format!(
            "there are no rules at policies.{policy}.semantic.{}; see --policy and --reply",
            phase.as_str()
        )
    })?;
    let examples = parse(examples)?;
    let guard = SemanticGuard::in_memory(config).await?;
    let (mut to_pass, mut to_block) = (Vec::new(), Vec::new());
    for Example { text, expect } in examples {
        let kind = if phase == Phase::Prompt { Kind::User } else { Kind::Response };
        let survey = guard.survey(policy, phase, &[Segment::prose(kind, Age::Newest, text)]).await?;
        if expect == Expectation::Pass { &mut to_pass } else { &mut to_block }.push(survey);
    }
    let mut report =
        format!("{} examples should pass, {} should be blocked\n", to_pass.len(), to_block.len());
    writeln!(report, "max_distance  window_max_distance  wrongly blocked  wrongly passed")?;
    for limit in thresholds(rules.max_distance) {
        let window_limit = limit * (rules.window_limit() / rules.max_distance);
        let blocked =
            |surveys: &[Survey]| surveys.iter().filter_map(|one| one.blocked_by(limit, window_limit)).count();
        let wrongly_blocked = share(blocked(&to_pass), to_pass.len());
        let wrongly_passed = share(to_block.len() - blocked(&to_block), to_block.len());
        let mark = if limit == rules.max_distance { "  <- configured" } else { "" };
        writeln!(report, "{limit:>12.3}{window_limit:>21.3}{wrongly_blocked:>17}{wrongly_passed:>16}{mark}")?;
    }
    Ok(report)
}

fn rules<'a>(config: &'a Config, policy: &str, phase: Phase) -> Option<&'a Rules> {
    Some(config.policies.get(policy)?.semantic.rules(phase)).filter(|rules| !rules.is_empty())
}

fn parse(lines: &str) -> anyhow::Result<Vec<Example>> {
    let examples: Result<Vec<_>, _> = serde_json::Deserializer::from_str(lines).into_iter().collect();
    let examples =
        examples.context(r#"each line must be like {"text": "...", "expect": "pass"}, or "block""#)?;
    ensure!(!examples.is_empty(), "there are no examples");
    Ok(examples)
}

fn thresholds(configured: f32) -> Vec<f32> {
    let steps = (1..=16_u8).map(|step| f32::from(step) / 20.0);
    let mut thresholds: Vec<_> = steps.chain([configured]).collect();
    thresholds.sort_by(f32::total_cmp);
    thresholds.dedup();
    thresholds
}

fn share(count: usize, total: usize) -> String {
    if total == 0 { "-".to_owned() } else { format!("{count} ({:.1}%)", 100.0 * count as f64 / total as f64) }
}
