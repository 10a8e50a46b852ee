//! What is scanned, and what a verdict does.

use std::collections::BTreeMap;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::Semantic;
use super::masks::Masks;
use super::patterns::{Action, CustomPattern, Patterns};
use super::tools::{ToolNames, ToolRules};
use crate::segment::Kind;

const DEFAULT_BLOCK_STATUS: u16 = 403;

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Policy {
    /// The AIRS security profile, by name or id. A policy with patterns, tool rules or semantic rules may do without.
    pub profile: Option<String>,
    /// The profile for replies, if not `profile`.
    pub response_profile: Option<String>,
    /// The profile for tool definitions, calls and results, if not `profile`.
    pub tool_profile: Option<String>,
    pub app_name: String,
    pub app_user: AppUser,
    pub mode: Mode,
    pub scan: Vec<Scope>,
    pub history: History,
    pub prompt_scan: PromptScan,
    /// Whether the newest user text goes along with the reply's first scan.
    pub include_prompt: bool,
    /// Whether the turn's tool results and documents go along with the reply, for AIRS's grounding detector.
    pub grounding: bool,
    pub documents: Documents,
    pub stream: Stream,
    pub windows: Windows,
    /// Whether a block for DLP alone that has a masked copy is masked instead.
    pub mask_on_block: bool,
    pub masks: Masks,
    /// The tools whose calls keep the placeholders of reversible masks.
    pub no_restore_tools: ToolNames,
    /// What happens to a request in which an earlier turn, a tool result or a tool definition is blocked.
    pub on_blocked_context: OnBlockedContext,
    /// What happens when signed thinking in a reply needs a mask, which would break its signature.
    pub signed_thinking: Gate,
    pub on_scanner_error: Gate,
    pub on_unreadable: Gate,
    /// Images, audio and documents whose text is not read.
    pub media: Gate,
    /// Path prefixes that pass unscanned.
    pub skip_paths: Vec<String>,
    pub error_style: ErrorStyle,
    pub block_status: u16,
    /// Whether the config file has `block_status`, which the loader notes.
    #[serde(skip)]
    pub has_block_status: bool,
    /// What a client is told, by detector.
    pub descriptions: BTreeMap<String, String>,
    /// Whether refusals leave out which detectors fired.
    pub hide_detectors: bool,
    pub patterns: Patterns,
    pub custom_patterns: Vec<CustomPattern>,
    pub tools: ToolRules,
    pub semantic: Semantic,
}

/// Where AIRS's `app_user` comes from. The claim wins.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct AppUser {
    pub jwt_claim: Option<String>,
    pub header: Option<String>,
}

/// How a windowed stream is cut. Sizes are in characters.
#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Windows {
    /// The size of the first window. Each later one is half as large again.
    pub first: usize,
    pub largest: usize,
    /// What waits for the next scan, so that a match up to this length is judged whole.
    pub tail: usize,
    /// How long text waits for its window to fill.
    #[serde(with = "humantime_serde")]
    #[schemars(with = "String")]
    pub max_wait: Duration,
    /// The longest silence towards the client. `0s` sends no keep-alives.
    #[serde(with = "humantime_serde")]
    #[schemars(with = "String")]
    pub keep_alive: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Mode {
    Enforce,
    /// Records the verdict and changes nothing.
    Monitor,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Scope {
    System,
    User,
    Assistant,
    ToolDefinitions,
    ToolCalls,
    ToolResults,
    Response,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum History {
    All,
    /// Of the messages, only the newest user or tool turn and what follows it.
    Latest,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum PromptScan {
    Blocking,
    /// The model starts at once, and its reply waits for the verdict.
    Parallel,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Stream {
    Windowed,
    /// Holds the whole reply.
    Buffer,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Gate {
    Block,
    Allow,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ErrorStyle {
    /// The shape of the caller's API.
    Provider,
    Kong,
    Apim,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum OnBlockedContext {
    Refuse,
    /// Takes the blocked item out, so that the conversation can go on.
    Replace,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Documents {
    /// Reads and scans the text of attached documents.
    Scan,
    /// Treats them as media.
    Skip,
}

impl Default for Policy {
    fn default() -> Self {
        use Scope::*;
        Self {
            profile: None,
            response_profile: None,
            tool_profile: None,
            app_name: "envoy".to_owned(),
            app_user: AppUser::default(),
            mode: Mode::Enforce,
            scan: vec![System, User, Assistant, ToolDefinitions, ToolCalls, ToolResults, Response],
            history: History::All,
            prompt_scan: PromptScan::Blocking,
            include_prompt: true,
            grounding: false,
            documents: Documents::Scan,
            stream: Stream::Windowed,
            windows: Windows::default(),
            mask_on_block: false,
            masks: Masks::Overwrite,
            no_restore_tools: ToolNames::default(),
            on_blocked_context: OnBlockedContext::Refuse,
            signed_thinking: Gate::Block,
            on_scanner_error: Gate::Block,
            on_unreadable: Gate::Block,
            media: Gate::Allow,
            skip_paths: Vec::new(),
            error_style: ErrorStyle::Provider,
            block_status: DEFAULT_BLOCK_STATUS,
            has_block_status: false,
            descriptions: BTreeMap::new(),
            hide_detectors: false,
            patterns: Patterns::default(),
            custom_patterns: Vec::new(),
            tools: ToolRules::default(),
            semantic: Semantic::default(),
        }
    }
}

impl Default for Windows {
    fn default() -> Self {
        Self {
            first: 200,
            largest: 4000,
            tail: 128,
            max_wait: Duration::from_secs(4),
            keep_alive: Duration::from_secs(5),
        }
    }
}

impl Mode {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Enforce => "enforce",
            Self::Monitor => "monitor",
        }
    }
}

impl Policy {
    /// Whether `scan` covers this kind of text.
    pub fn scans(&self, kind: Kind) -> bool {
        let scope = match kind {
            Kind::System => Scope::System,
            Kind::User => Scope::User,
            Kind::Assistant => Scope::Assistant,
            Kind::ToolDefinition => Scope::ToolDefinitions,
            Kind::ToolCall => Scope::ToolCalls,
            Kind::ToolResult => Scope::ToolResults,
            Kind::Response => Scope::Response,
            // An unknown field could stand in for any part of a request.
            Kind::Other => return self.scans_requests(),
        };
        self.scan.contains(&scope)
    }

    pub fn scans_requests(&self) -> bool {
        self.scan.iter().any(|&scope| scope != Scope::Response)
    }

    /// Tool calls, and the results of MCP and server tools, travel in replies too.
    pub fn scans_replies(&self) -> bool {
        self.scan.iter().any(|scope| matches!(scope, Scope::Response | Scope::ToolCalls | Scope::ToolResults))
    }

    /// Whether the operator chose the status of a block, even if that is the default one.
    pub(crate) fn sets_block_status(&self) -> bool {
        self.has_block_status || self.block_status != DEFAULT_BLOCK_STATUS
    }

    /// Whether any built-in or custom pattern is on.
    pub(crate) fn has_patterns(&self) -> bool {
        !self.patterns.are_all_off()
            || self.custom_patterns.iter().any(|pattern| pattern.action != Action::Off)
    }
}
