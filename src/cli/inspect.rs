//! `inspect`: runs a saved body through a real exchange, and shows what that would scan.

use std::fmt::Write;
use std::io::Read;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, bail};

use super::inspect_rules::{self, NearestRules};
use crate::budget::Budget;
use crate::config::{Config, Environment, Mode, Policy};
use crate::exchange::{
    Action, BodyMode, Event, Exchange, Headers, Moment, Output, ReplyHead, RequestHead, Wiring,
};
use crate::formats;
use crate::framing::{aws, charset};
use crate::guards::Guards;
use crate::json::{self, Document};
use crate::refusal::Phase;
use crate::segment::{Age, Segment};

#[derive(clap::Args)]
pub struct Args {
    /// A request or reply body as it was on the wire, or - for standard input
    file: PathBuf,
    /// The request's path; without it, the body's shape picks the format
    #[arg(long, default_value = "/")]
    path: String,
    /// Read the body as a reply, even if it does not look like one
    #[arg(long)]
    reply: bool,
    /// Apply this config's policies, routes and limits
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The AIRS profile for --scan, instead of a config
    #[arg(long, value_name = "NAME", conflicts_with = "config")]
    profile: Option<String>,
    /// The policy to apply, instead of the one that the path selects
    #[arg(long, value_name = "NAME", requires = "config")]
    policy: Option<String>,
    /// Have the guards judge the text, which spends AIRS quota
    #[arg(long)]
    scan: bool,
    /// Print the semantic rules' error rates by threshold. FILE has lines like {"text": "...", "expect": "pass"}, or "block"
    #[arg(long, requires = "config", conflicts_with_all = ["scan", "path"])]
    examples: bool,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let mut config = args.config()?;
    if args.examples {
        let policy = args.policy.as_deref().unwrap_or("default");
        let phase = if args.reply { Phase::Response } else { Phase::Prompt };
        let body = args.body()?;
        let examples = charset::decode(&body);
        return super::print(
            &super::runtime(1)?.block_on(inspect_rules::error_rates(&config, policy, phase, &examples))?,
        );
    }
    for policy in config.policies.values_mut() {
        Arc::make_mut(policy).mode = Mode::Enforce;
    }
    let events = args.events(args.body()?);
    super::runtime(1)?.block_on(replay(&config, events, args.scan))
}

async fn replay(config: &Config, events: Vec<Event>, scans: bool) -> anyhow::Result<()> {
    let unguarded = Config::default();
    let guards = Guards::new(if scans { config } else { &unguarded }, None).await?;
    let mut events: std::collections::VecDeque<_> = events.into();
    let wiring = Wiring::Processor { request: BodyMode::Buffered, reply: BodyMode::Buffered };
    let lease = Arc::new(Budget::default()).lease(config.limits.total_held());
    let mut exchange = Exchange::new(config, wiring, &events[0], lease, Instant::now());
    let (mut texts, mut ending, mut local_reply) = (String::new(), String::new(), None);
    let unscanned = Policy::default();
    let mut nearest_rules = NearestRules::new(config);
    while let Some(event) = events.pop_front() {
        for action in exchange.handle(event, Moment { now: Instant::now(), quota_is_scarce: false }) {
            match action {
                Action::Judge(input) => {
                    texts.extend(input.segments.iter().map(describe));
                    texts += &nearest_rules.describe(&input).await?;
                    let (documents, lease) = exchange.take_documents();
                    for document in &documents {
                        writeln!(
                            texts,
                            "{:<24}a document of {} bytes",
                            document.kind.as_str(),
                            document.bytes.len()
                        )?;
                    }
                    let policy = if scans { exchange.policy() } else { &unscanned };
                    let result = guards.judge_with_documents(policy, &input, &documents, lease).await;
                    events.push_front(Event::Judged(Box::new((input, result))));
                }
                Action::Send(Output::Refuse(refused)) => local_reply = Some(refused),
                Action::Send(Output::RequestBody(Some(body), _) | Output::ReplyBody(Some(body), _)) => {
                    ending = format!("passed on as: {}\n", printable(&String::from_utf8_lossy(&body)));
                }
                _ => {}
            }
        }
    }
    let (decision, ..) = exchange.report(Instant::now());
    let mut report = format!("format: {}\n{texts}", decision.format);
    for phase in decision.prompt.iter().chain(&decision.response) {
        // The request that is made up for a saved reply is empty, which tells the user nothing.
        let unscanned: Vec<_> = phase.unscanned.iter().filter(|word| *word != "empty").cloned().collect();
        let lists =
            [("unscanned", &unscanned), ("detectors", &phase.detectors), ("scan ids", &phase.scan_ids)];
        for (name, list) in lists.into_iter().filter(|(_, list)| !list.is_empty()) {
            writeln!(report, "{name}: {}", list.join(", "))?;
        }
    }
    if scans {
        write!(report, "verdict: {}\n{ending}", decision.outcome)?;
    }
    super::print(&report)?;
    local_reply.map_or(Ok(()), |local_reply| {
        bail!("refused with status {}: {}", local_reply.status, local_reply.body)
    })
}

fn describe(segment: &Segment) -> String {
    let age = if segment.age == Age::History { "history" } else { "newest" };
    let tool =
        segment.tool.iter().filter(|tool| !tool.name.is_empty()).map(|tool| format!("{}: ", tool.name));
    let text = printable(&json::quote(&segment.text));
    format!("{:<16}{age:<8}{}{text}\n", segment.kind.as_str(), tool.collect::<String>())
}

/// Keeps a body's control characters from reaching the terminal.
fn printable(text: &str) -> String {
    text.replace(|character: char| character.is_control() && !character.is_ascii_whitespace(), "\u{fffd}")
}

impl Args {
    fn config(&self) -> anyhow::Result<Config> {
        let environment = Environment::of_process();
        let environment = if self.scan { environment } else { environment.without_secrets() };
        Ok(match (&self.config, &self.profile) {
            (Some(path), _) => Config::load(path, &environment)?,
            (None, None) if self.scan => bail!("--scan needs --config or --profile"),
            (None, profile) => Config::for_profile(profile.as_deref().unwrap_or("unused"), &environment)?,
        })
    }

    fn body(&self) -> anyhow::Result<Vec<u8>> {
        let mut body = Vec::new();
        if self.file.as_os_str() == "-" {
            std::io::stdin().read_to_end(&mut body)?;
            return Ok(body);
        }
        std::fs::read(&self.file).with_context(|| format!("can't read {}", self.file.display()))
    }

    fn events(&self, body: Vec<u8>) -> Vec<Event> {
        let reply_type = reply_type(&body).or(self.reply.then_some("application/json"));
        let head = Event::RequestHead(Box::new(RequestHead {
            headers: Headers::of(&[
                (":method", if reply_type.is_some() { "GET" } else { "POST" }),
                (":path", &self.path),
            ]),
            has_body: reply_type.is_none(),
            named_policy: self.policy.clone(),
            ..RequestHead::default()
        }));
        let Some(content_type) = reply_type else { return vec![head, Event::RequestBody(body)] };
        let headers = Headers::of(&[(":status", "200"), ("content-type", content_type)]);
        let reply = Event::ReplyHead(ReplyHead { headers, has_body: true, is_local: Some(false) });
        vec![head, reply, Event::ReplyBody { bytes: body, end: true }]
    }
}

/// The content type of a body that can only be a reply. A saved body has lost its headers.
fn reply_type(body: &[u8]) -> Option<&'static str> {
    if aws::starts_with_frame(body) {
        return Some("application/vnd.amazon.eventstream");
    }
    let text = charset::decode(body);
    if ["data:", "event:", "id:", ":"].iter().any(|field| text.trim_start().starts_with(field)) {
        return Some("text/event-stream");
    }
    let is_reply =
        |json: &str| Document::parse(json).is_ok_and(|document| formats::looks_like_reply(document.root()));
    if is_reply(&text) {
        return Some("application/json");
    }
    text.lines().next().is_some_and(is_reply).then_some("application/x-ndjson")
}
