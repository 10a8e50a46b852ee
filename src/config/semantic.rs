//! Settings of the semantic guard.

use std::path::PathBuf;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;
use url::Url;

use super::checks::Findings;
use super::{Fault, Policy};
use crate::refusal::Phase;
use crate::segment::Kind;

/// Long text has many windows, and so many chances of a false match: they get a tighter threshold.
const WINDOW_SHARE_OF_MAX_DISTANCE: f32 = 0.9;
const LONGEST_RULE: usize = 1000;

/// What turns text into vectors: `model_dir`, or `url` and `model`.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Embeddings {
    /// A folder with a Model2Vec model, which runs in process.
    pub model_dir: Option<PathBuf>,
    /// An OpenAI-compatible service: its base URL, or the full URL that ends in `/embeddings`.
    pub url: Option<PrivateUrl>,
    pub model: Option<String>,
    /// Asks a model that can shorten its vectors for this length.
    pub dimensions: Option<u32>,
    pub api_key_file: Option<PathBuf>,
    /// The header that carries the bare key, such as `api-key`. By default it is sent as a bearer token.
    pub api_key_header: Option<String>,
    /// PEM certificates to trust instead of the system's.
    pub ca_file: Option<PathBuf>,
    /// The most texts in one call.
    pub batch_size: usize,
    /// The deadline of one call, its retries included.
    #[serde(with = "humantime_serde")]
    #[schemars(with = "String")]
    pub timeout: Duration,
}

/// Where the rules' vectors are kept and searched.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct VectorStore {
    pub kind: StoreKind,
    /// `redis://`, `rediss://` or `postgres://`.
    pub url: Option<PrivateUrl>,
    /// A file with the password, which wins over one in the URL.
    pub password_file: Option<PathBuf>,
    /// PEM certificates to trust instead of the system's.
    pub ca_file: Option<PathBuf>,
    /// The deadline of one search, connecting included.
    #[serde(with = "humantime_serde")]
    #[schemars(with = "String")]
    pub timeout: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum StoreKind {
    Memory,
    Redis,
    Pgvector,
}

/// A URL that may hold a credential, and so does not show in debug output.
#[derive(Clone, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct PrivateUrl(String);

/// Allow and deny rules in plain sentences.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Semantic {
    pub prompt: Rules,
    pub response: Rules,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Rules {
    /// If there are any, the newest user message or the answer must match one.
    pub allow: Vec<String>,
    /// No text may match one of these.
    pub deny: Vec<String>,
    /// The largest cosine distance that is a match. Higher is looser.
    pub max_distance: f32,
    /// The same for a deny rule and a passage of a longer text. The default is 90% of `max_distance`.
    pub window_max_distance: Option<f32>,
    /// Text that deny rules leave out, such as a system prompt that names the forbidden topic.
    pub deny_skips: Vec<DenySkip>,
    /// For `response` only: asks the model for a whole reply even if the client asked for a stream.
    pub disable_streaming: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum DenySkip {
    System,
    Assistant,
    ToolDefinitions,
    ToolCalls,
    ToolResults,
}

impl Default for Embeddings {
    fn default() -> Self {
        Self {
            model_dir: None,
            url: None,
            model: None,
            dimensions: None,
            api_key_file: None,
            api_key_header: None,
            ca_file: None,
            batch_size: 32,
            timeout: Duration::from_secs(5),
        }
    }
}

impl Default for VectorStore {
    fn default() -> Self {
        let timeout = Duration::from_secs(5);
        Self { kind: StoreKind::Memory, url: None, password_file: None, ca_file: None, timeout }
    }
}

impl Default for Rules {
    fn default() -> Self {
        Self {
            allow: Vec::new(),
            deny: Vec::new(),
            max_distance: 0.45,
            window_max_distance: None,
            deny_skips: Vec::new(),
            disable_streaming: false,
        }
    }
}

impl Semantic {
    pub fn rules(&self, phase: Phase) -> &Rules {
        match phase {
            Phase::Prompt => &self.prompt,
            Phase::Response => &self.response,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.prompt.is_empty() && self.response.is_empty()
    }
}

impl Rules {
    pub fn is_empty(&self) -> bool {
        self.allow.is_empty() && self.deny.is_empty()
    }

    pub fn window_limit(&self) -> f32 {
        self.window_max_distance.unwrap_or(self.max_distance * WINDOW_SHARE_OF_MAX_DISTANCE)
    }

    pub fn deny_reads(&self, kind: Kind) -> bool {
        !self.deny_skips.iter().any(|skip| skip.kind() == kind)
    }
}

impl DenySkip {
    fn kind(self) -> Kind {
        match self {
            Self::System => Kind::System,
            Self::Assistant => Kind::Assistant,
            Self::ToolDefinitions => Kind::ToolDefinition,
            Self::ToolCalls => Kind::ToolCall,
            Self::ToolResults => Kind::ToolResult,
        }
    }
}

impl PrivateUrl {
    pub fn parse(&self) -> Result<Url, url::ParseError> {
        Url::parse(&self.0)
    }

    fn has_scheme(&self, schemes: &[&str]) -> bool {
        self.parse().is_ok_and(|url| schemes.contains(&url.scheme()))
    }
}

impl std::fmt::Debug for PrivateUrl {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("PrivateUrl(..)")
    }
}

impl super::Config {
    pub fn uses_rules(&self) -> bool {
        self.policies.values().any(|policy| !policy.semantic.is_empty())
    }

    /// What is wrong with `embeddings`, `vector_store` and each policy's `semantic`.
    pub fn semantic_faults(&self) -> Vec<Fault> {
        let mut faults = Vec::new();
        match &self.embeddings {
            Some(embeddings) => check_embeddings(embeddings, Findings::under("embeddings", &mut faults)),
            None if self.uses_rules() => {
                faults.push(Fault::new("embeddings", "semantic rules need model_dir, or url and model"));
            }
            None => {}
        }
        check_store(&self.vector_store, Findings::under("vector_store", &mut faults));
        for (name, policy) in &self.policies {
            for phase in [Phase::Prompt, Phase::Response] {
                let place = format!("policies.{name}.semantic.{}", phase.as_str());
                check_rules(policy, phase, Findings::under(place, &mut faults));
            }
        }
        faults
    }
}

fn check_embeddings(embeddings: &Embeddings, mut findings: Findings<'_>) {
    let Embeddings { model_dir, url, model, api_key_header, .. } = embeddings;
    findings.fault_if(model_dir.is_some() == url.is_some(), "model_dir", "set either model_dir or url");
    let Some(url) = url else {
        for (is_set, key) in [
            (model.is_some(), "model"),
            (embeddings.dimensions.is_some(), "dimensions"),
            (embeddings.api_key_file.is_some(), "api_key_file"),
            (api_key_header.is_some(), "api_key_header"),
            (embeddings.ca_file.is_some(), "ca_file"),
        ] {
            findings.fault_if(is_set, key, "applies only with url");
        }
        return;
    };
    findings.fault_if(!url.has_scheme(&["http", "https"]), "url", "must be an http:// or https:// URL");
    findings.fault_if(model.as_deref().is_none_or(str::is_empty), "model", "is required with url");
    findings.fault_if(embeddings.dimensions == Some(0), "dimensions", "must be more than 0");
    findings.fault_if(!(2..=2048).contains(&embeddings.batch_size), "batch_size", "must be from 2 to 2048");
    findings.fault_if(embeddings.timeout.is_zero(), "timeout", "must be more than 0s");
    if let Some(header) = api_key_header {
        findings.fault_if(
            http::HeaderName::try_from(header).is_err(),
            "api_key_header",
            "is not a header name",
        );
        findings.fault_if(embeddings.api_key_file.is_none(), "api_key_header", "needs api_key_file");
    }
}

fn check_store(store: &VectorStore, mut findings: Findings<'_>) {
    let (schemes, problem) = match store.kind {
        StoreKind::Redis => (["redis", "rediss"], "must be a redis:// or rediss:// URL"),
        StoreKind::Pgvector => (["postgres", "postgresql"], "must be a postgres:// URL"),
        StoreKind::Memory => {
            let names_a_server =
                store.url.is_some() || store.password_file.is_some() || store.ca_file.is_some();
            return findings.fault_if(names_a_server, "kind", "must be redis or pgvector to use a server");
        }
    };
    findings.fault_if(!store.url.as_ref().is_some_and(|url| url.has_scheme(&schemes)), "url", problem);
    let is_plain_redis = store.url.as_ref().is_some_and(|url| url.has_scheme(&["redis"]));
    findings.fault_if(is_plain_redis && store.ca_file.is_some(), "ca_file", "needs a rediss:// URL");
    findings.fault_if(store.timeout.is_zero(), "timeout", "must be more than 0s");
}

fn check_rules(policy: &Policy, phase: Phase, mut findings: Findings<'_>) {
    let rules = policy.semantic.rules(phase);
    let (scans_words, scans_any) = match phase {
        Phase::Prompt => (policy.scans(Kind::User), policy.scans_requests()),
        Phase::Response => (policy.scans(Kind::Response), policy.scans_replies()),
    };
    for (name, list, sees_text) in [("allow", &rules.allow, scans_words), ("deny", &rules.deny, scans_any)] {
        findings.fault_if(
            !list.is_empty() && !sees_text,
            name,
            "the policy's scan leaves out the text for these rules",
        );
        for (position, rule) in list.iter().enumerate() {
            let key = format!("{name}[{position}]");
            findings.fault_if(rule.trim().is_empty(), &key, "is empty");
            findings.fault_if(rule.contains('\0'), &key, "has a NUL character");
            let too_long = rule.chars().count() > LONGEST_RULE;
            findings.fault_if(too_long, &key, &format!("is longer than {LONGEST_RULE} characters"));
        }
    }
    // At 1, unrelated texts match.
    let is_usable = |distance: f32| distance > 0.0 && distance < 1.0;
    let out_of_range = "must be more than 0 and less than 1";
    findings.fault_if(!is_usable(rules.max_distance), "max_distance", out_of_range);
    findings.fault_if(!rules.window_max_distance.is_none_or(is_usable), "window_max_distance", out_of_range);
    let looser = rules.window_max_distance.is_some_and(|limit| limit > rules.max_distance);
    findings.fault_if(looser, "window_max_distance", "must not be more than max_distance");
    let misplaced = rules.disable_streaming && phase == Phase::Prompt;
    findings.fault_if(misplaced, "disable_streaming", "belongs under response");
}

#[cfg(test)]
mod tests {
    use crate::config::Config;

    fn places(yaml: &str) -> Vec<String> {
        let config: Config = serde_yaml_ng::from_str(yaml).unwrap();
        config.semantic_faults().into_iter().map(|fault| fault.place).collect()
    }

    #[test]
    fn each_fault_has_its_place() {
        for (yaml, expected) in [
            ("policies: {p: {semantic: {prompt: {deny: [x]}}}}", &["embeddings"][..]),
            ("embeddings: {}", &["embeddings.model_dir"]),
            ("embeddings: {model_dir: m, model: x}", &["embeddings.model"]),
            ("embeddings: {url: 'ftp://h'}", &["embeddings.url", "embeddings.model"]),
            ("embeddings: {url: 'http://h', model: x}", &[]),
            ("vector_store: {url: 'redis://h'}", &["vector_store.kind"]),
            ("vector_store: {kind: pgvector, url: 'redis://h'}", &["vector_store.url"]),
            ("vector_store: {kind: redis, url: 'redis://h', ca_file: c}", &["vector_store.ca_file"]),
        ] {
            assert_eq!(places(yaml), expected, "{yaml}");
        }
    }

    #[test]
    fn rules_that_cannot_work_are_faults() {
        for (policy, place) in [
            ("semantic: {prompt: {disable_streaming: true}}", "prompt.disable_streaming"),
            ("semantic: {prompt: {deny: [x, ' ']}}", "prompt.deny[1]"),
            ("semantic: {response: {max_distance: .nan}}", "response.max_distance"),
            ("semantic: {response: {window_max_distance: 0.6}}", "response.window_max_distance"),
            ("scan: [user], semantic: {response: {allow: [x]}}", "response.allow"),
        ] {
            let yaml = format!("{{embeddings: {{model_dir: m}}, policies: {{p: {{{policy}}}}}}}");
            assert_eq!(places(&yaml), [format!("policies.p.semantic.{place}")]);
        }
    }

    #[test]
    fn passwords_show_neither_in_debug_output_nor_in_faults() {
        let yaml =
            "{vector_store: {kind: redis, url: 'x://u:hunter2@h'}, embeddings: {url: 'x://h?k=hunter2'}}";
        let config: Config = serde_yaml_ng::from_str(yaml).unwrap();
        assert!(!format!("{config:?} {:?}", config.semantic_faults()).contains("hunter2"));
    }
}
