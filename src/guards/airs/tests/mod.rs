//! The whole guard against the emulator, with no Envoy in between.

mod caching;
mod faults;
mod masks;
mod replies;
mod search;

use std::sync::Arc;

use testkit::{Emulator, airs};

use super::guard::AirsGuard;
use super::scan_run::Ending;
use crate::config::{Config, Credential, Policy, Secret};
use crate::guards::contract::{Caller, Evidence, GuardInput};
use crate::outcome::Outcome;
use crate::refusal::{Code, Phase};
use crate::segment::{self, Age, Kind, Segment, Tool};

struct Rig {
    airs: Emulator,
    config: Config,
    guard: AirsGuard,
    policy: Policy,
}

impl Rig {
    fn new(policy_yaml: &str) -> Self {
        Self::with(policy_yaml, |_| {})
    }

    fn with(policy_yaml: &str, change: impl FnOnce(&mut Config)) -> Self {
        let airs = Emulator::start();
        let mut config = Config::default();
        config.airs.endpoint = Some(airs.url());
        config.airs.credential = Some(Credential::Key(Secret::new(airs::KEY)));
        // The defaults could pass on a busy machine.
        (config.airs.timeout, config.airs.connect_timeout) = (testkit::PATIENCE, testkit::PATIENCE);
        change(&mut config);
        Self { guard: AirsGuard::new(&config, None).unwrap(), airs, config, policy: policy(policy_yaml) }
    }

    fn reload(&mut self, change: impl FnOnce(&mut Config)) {
        change(&mut self.config);
        self.guard = AirsGuard::new(&self.config, Some(&self.guard)).unwrap();
    }

    async fn judge(&self, phase: Phase, segments: &[Segment]) -> (Ending, Evidence) {
        self.guard.run(&self.policy, &input(phase, segments)).await
    }

    async fn find(&self, segments: &[Segment]) -> Ending {
        self.judge(Phase::Prompt, segments).await.0
    }

    async fn ask(&self, text: &str) -> Ending {
        self.find(&[newest(Kind::User, text)]).await
    }

    /// The texts of an input that must be clean, with their masks applied.
    async fn masked(&self, phase: Phase, segments: &[Segment]) -> Vec<String> {
        let (ending, _) = self.judge(phase, segments).await;
        let Ending::Judged(mut outcomes) = ending else { panic!("{ending:?}") };
        outcomes.resize(segments.len(), Outcome::Pass);
        segments
            .iter()
            .zip(outcomes)
            .map(|(segment, outcome)| segment::overwrite(&segment.text, outcome.ranges()))
            .collect()
    }
}

const CLEAN: Ending = Ending::Judged(Vec::new());
const BLOCKED: Ending = Ending::Refused(Code::PromptBlocked);
const REJECTED: Ending = Ending::Refused(Code::ScannerRejected);
const UNAVAILABLE: Ending = Ending::Outage(Vec::new());

pub fn policy(yaml: &str) -> Policy {
    serde_yaml_ng::from_str(yaml).unwrap()
}

pub fn input(phase: Phase, segments: &[Segment]) -> GuardInput {
    GuardInput { phase, segments: segments.to_vec(), prompt: None, caller: Arc::default() }
}

pub fn newest(kind: Kind, text: &str) -> Segment {
    Segment::prose(kind, Age::Newest, text)
}

pub fn history(kind: Kind, text: &str) -> Segment {
    Segment::prose(kind, Age::History, text)
}

pub fn of_tool(group: usize, segment: Segment) -> Segment {
    named(group, &format!("tool{group}"), segment)
}

pub fn named(group: usize, name: &str, segment: Segment) -> Segment {
    Segment { tool: Some(Tool { group, name: name.to_owned() }), ..segment }
}
