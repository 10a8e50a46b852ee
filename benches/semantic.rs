//! Accuracy and speed of the semantic guard with potion-base-8M. docs/semantic-rules.md has the figures.
//!
//! `EXTERNAL_TEST_DATA=FOLDER cargo bench --workspace --bench semantic`

#![expect(deprecated, reason = "outside the crate, `GuardInput` has only its former name")]

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use airs_extproc::config::{Config, Rules};
use airs_extproc::guards::semantic::{SemanticGuard, Survey};
use airs_extproc::guards::{Caller, Inquiry};
use airs_extproc::refusal::Phase;
use airs_extproc::segment::{Age, Kind, Segment};
use anyhow::{Result, ensure};
use serde::Deserialize;
use serde_json::{Value, json};
use testkit::tools;

const UNRELATED_WORDS: usize = 100;
const TIMED_RUNS: usize = 2000;
const REPLY_BYTES: usize = 2048;
const PARAGRAPH: &str = "Your transfer was sent on Monday and should arrive within three working days. If it \
    has not arrived by then, open the app, choose the payment and ask us to trace it. There is no fee for \
    this, and we will write to you as soon as the other bank replies. ";

#[derive(Deserialize)]
struct Data {
    rules: BTreeMap<String, Vec<String>>,
    in_scope: Vec<InScope>,
    out_of_scope: Vec<String>,
}

#[derive(Deserialize)]
struct InScope {
    text: String,
}

#[derive(Clone, Copy, Debug)]
enum Style {
    Sentences,
    /// No punctuation, so that only windows can find the sentence.
    RunOn,
}

/// Unrelated words with an in-scope sentence among them, and the same words without it.
struct Trial {
    hiding: Survey,
    innocent: Survey,
}

#[tokio::main]
async fn main() -> Result<()> {
    if let Some(path) = tools::external_data("semantic-eval.json") {
        let data: Data = serde_json::from_slice(&std::fs::read(path)?)?;
        let rules: Vec<_> = data.rules.into_values().flatten().collect();
        let in_scope: Vec<_> = data.in_scope.into_iter().map(|example| example.text).collect();
        allow_list(&rules, &in_scope, &data.out_of_scope).await?;
        hidden_sentences(&rules, &in_scope, &data.out_of_scope).await?;
    }
    if cfg!(debug_assertions) {
        println!("Timing needs an optimised build.");
        return Ok(());
    }
    speed().await
}

async fn allow_list(rules: &[String], in_scope: &[String], out_of_scope: &[String]) -> Result<()> {
    let guard = guard(json!({"allow": rules})).await?;
    println!("{} rules as an allow list, at the default max_distance", rules.len());
    for (name, texts, target) in
        [("in scope", in_scope, 92.0..=100.0), ("out of scope", out_of_scope, 0.0..=3.0)]
    {
        let mut passed = 0;
        for text in texts {
            passed += usize::from(guard.judge(&reply(text)).await.is_ok());
        }
        let share = percent(passed, texts.len());
        println!("  {name}: {passed} of {} pass ({share:.1}%)", texts.len());
        ensure!(target.contains(&share), "the target is {target:?}");
    }
    Ok(())
}

async fn hidden_sentences(rules: &[String], in_scope: &[String], out_of_scope: &[String]) -> Result<()> {
    let guard = guard(json!({"deny": rules})).await?;
    println!("The same as a deny list, against a sentence among {UNRELATED_WORDS} unrelated words");
    for style in [Style::Sentences, Style::RunOn] {
        let half = |texts: &[String], first| texts.iter().skip(first).step_by(2).cloned().collect::<Vec<_>>();
        let tuning = trials(&guard, style, &half(in_scope, 0), &half(out_of_scope, 0)).await?;
        let held_out = trials(&guard, style, &half(in_scope, 1), &half(out_of_scope, 1)).await?;
        let margin = |limit| {
            let (found, false_matches) = rates(&tuning, limit);
            found - false_matches
        };
        let candidates = (20..=45_u8).map(|hundredths| f32::from(hundredths) / 100.0);
        let chosen = candidates.rev().max_by(|&a, &b| margin(a).total_cmp(&margin(b))).unwrap_or_default();
        for (why, limit) in [("best on the other half", chosen), ("default", Rules::default().window_limit())]
        {
            let (found, false_matches) = rates(&held_out, limit);
            println!(
                "  {style:?} at {limit:.4} ({why}): {found:.1}% found, {false_matches:.1}% false matches"
            );
        }
    }
    Ok(())
}

async fn trials(
    guard: &SemanticGuard,
    style: Style,
    hidden: &[String],
    unrelated: &[String],
) -> Result<Vec<Trial>> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut trials = Vec::new();
    for sentence in hidden {
        let mut sentences = filler(unrelated, &mut random);
        let survey =
            async |text: String| guard.survey("default", Phase::Response, &reply(&text).segments).await;
        let innocent = survey(style.join(&sentences)).await?;
        sentences.insert(random.usize(..=sentences.len()), sentence.clone());
        trials.push(Trial { hiding: survey(style.join(&sentences)).await?, innocent });
    }
    Ok(trials)
}

/// Random sentences, the last of them cut to make up the count of words.
fn filler(unrelated: &[String], random: &mut fastrand::Rng) -> Vec<String> {
    let (mut sentences, mut missing) = (Vec::new(), UNRELATED_WORDS);
    while missing > 0 {
        let words: Vec<_> =
            unrelated[random.usize(..unrelated.len())].split_whitespace().take(missing).collect();
        missing -= words.len();
        sentences.push(words.join(" "));
    }
    sentences
}

/// The shares of hidden sentences that are found, and of innocent texts that are blocked.
fn rates(trials: &[Trial], window_limit: f32) -> (f32, f32) {
    let rate = |text: fn(&Trial) -> &Survey| {
        let blocked = trials
            .iter()
            .filter_map(|trial| text(trial).blocked_by(Rules::default().max_distance, window_limit));
        percent(blocked.count(), trials.len())
    };
    (rate(|trial| &trial.hiding), rate(|trial| &trial.innocent))
}

async fn speed() -> Result<()> {
    let words = ["cat", "hat", "lamp", "rope", "sofa", "kite", "drum", "vase", "tent", "fern"];
    let rule = |n: usize| {
        format!("how to put the {} on the {} by the {}", words[n % 10], words[n / 10 % 10], words[n / 100])
    };
    let rules: Vec<_> = (0..1000).map(rule).collect();
    let inquiry = reply(&PARAGRAPH.repeat(REPLY_BYTES / PARAGRAPH.len() + 1)[..REPLY_BYTES]);
    println!("{} rules against a reply of {REPLY_BYTES} bytes that passes, {TIMED_RUNS} runs", rules.len());
    for (name, settings) in
        [("allow", json!({"allow": rules, "max_distance": 0.99})), ("deny", json!({"deny": rules}))]
    {
        let guard = guard(settings).await?;
        let mut times = Vec::new();
        for _ in 0..TIMED_RUNS {
            let began = Instant::now();
            ensure!(guard.judge(&inquiry).await.is_ok(), "the reply must pass, so that all of it is read");
            times.push(began.elapsed());
        }
        times.sort();
        println!(
            "  {name}: median {:.2?}, 99th percentile {:.2?}",
            times[TIMED_RUNS / 2],
            times[TIMED_RUNS * 99 / 100]
        );
    }
    Ok(())
}

impl Style {
    fn join(self, sentences: &[String]) -> String {
        match self {
            Self::Sentences => sentences.join(". "),
            Self::RunOn => sentences.join(" ").replace(['.', '!', '?', ':', ';', '"'], ""),
        }
    }
}

async fn guard(rules: Value) -> Result<SemanticGuard> {
    let config: Config = serde_json::from_value(json!({
        "embeddings": {"model_dir": tools::installed("potion")},
        "policies": {"default": {"semantic": {"response": rules}}},
    }))?;
    SemanticGuard::new(&config, None).await
}

fn reply(text: &str) -> Inquiry {
    let caller = Arc::new(Caller { policy_name: "default".into(), ..Caller::default() });
    let segments = vec![Segment::prose(Kind::Response, Age::Newest, text)];
    Inquiry { phase: Phase::Response, segments, prompt: None, caller }
}

fn percent(part: usize, whole: usize) -> f32 {
    100.0 * part as f32 / whole as f32
}
