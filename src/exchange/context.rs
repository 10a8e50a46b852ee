//! What is known of an exchange from its request: its policy, its API and who is asking.

use std::sync::{Arc, LazyLock};

use super::carried::Carried;
use super::clients::KnownClient;
use super::message::{RequestHead, Wiring};
use super::placeholders::Placeholders;
use crate::budget::Lease;
use crate::config::{self, Config, Limits, Masks, Mode, NoPolicy, Policy, Target};
use crate::formats::{self, Endpoint};
use crate::guards::Caller;
use crate::segment::{Kind, Segment};

/// Headers in which a client names its conversation, best first.
const SESSION_HEADERS: [&str; 7] = [
    "x-session-id",
    "x-claude-code-session-id",
    "mcp-session-id",
    "session-id",
    "session_id",
    "conversation_id",
    "x-session-affinity",
];
/// Headers with a client's own credential, which tell it from other clients.
const CREDENTIAL_HEADERS: [&str; 4] = ["authorization", "x-api-key", "api-key", "x-goog-api-key"];
/// The labels that the built-in patterns and AIRS's common ones give to a placeholder.
const COMMON_LABELS: [&str; 6] = ["CARD", "IBAN", "SSN", "EMAIL", "PHONE", "SECRET"];
/// A part and the end of each path from which OpenAI, Anthropic and Google serve files.
const FILE_PATHS: [(&str, &str); 3] =
    [("/files/", "/content"), ("/batches/", "/results"), ("/files/", ":download")];
const LONGEST_NAME: usize = 256;

/// Words the refusal of a request that has no policy.
static NO_POLICY: LazyLock<Policy> = LazyLock::new(Policy::default);

pub struct RequestContext<'a> {
    pub policy: &'a Policy,
    pub no_policy: Option<NoPolicy>,
    pub limits: Limits,
    pub wiring: Wiring,
    pub endpoint: Endpoint,
    pub caller: Arc<Caller>,
    pub client: Option<&'static KnownClient>,
    pub route: String,
    pub traceparent: Option<String>,
    pub is_skipped: bool,
    /// The request only opens an event stream.
    pub is_listening: bool,
    /// The path means the same to us as to any upstream.
    pub has_plain_path: bool,
    pub is_post: bool,
    pub asks_for_stream: bool,
    /// Whether the request asks for several answers at once.
    pub asks_for_choices: bool,
    pub streams_json_array: bool,
    pub path_names_stream: bool,
    /// The request downloads a file, or the results of a batch.
    pub asks_for_file: bool,
    /// Google's Code Assist API wraps each of Gemini's events in `response`.
    pub is_code_assist: bool,
    /// The ids that a refusal of this MCP message, or of its reply, answers.
    pub rpc_id: serde_json::Value,
    pub carried: Carried,
    /// Present when the policy has reversible masks.
    pub placeholders: Option<Placeholders>,
    /// Headers that a refusal has to have for its client to read it.
    pub refusal_headers: Vec<(&'static str, String)>,
    pub asks_for_upgrade: bool,
    /// Set when the exchange is one turn on a WebSocket.
    pub turn: Option<TurnAudit>,
    config: &'a Config,
}

/// When a turn in which all was allowed gets an audit line. Any other turn always does.
#[derive(Clone, Copy)]
pub enum TurnAudit {
    Always,
    /// If it had text for the guards.
    IfJudged,
    /// If it had text that the cache did not know.
    IfScanned,
}

impl<'a> RequestContext<'a> {
    pub fn new(config: &'a Config, wiring: Wiring, head: &RequestHead, lease: &Lease) -> Self {
        let headers = &head.headers;
        let (host, raw_path) = (headers.get(":authority"), headers.get(":path"));
        let chosen = config.policy_for(&Target {
            named_policy: head.named_policy.as_deref(),
            route_name: head.route_name.as_deref(),
            host,
            path: raw_path,
            claims: head.claims.as_ref(),
        });
        let (policy_name, policy) = chosen.map_or(("", &*NO_POLICY), |(name, policy)| (name, policy));
        let path = config::normalize_path(raw_path);
        let lower_path = path.to_ascii_lowercase();
        let bare_path = raw_path.split('?').next().unwrap_or_default();
        let session = SESSION_HEADERS.iter().map(|name| headers.get(name)).find(|value| !value.is_empty());
        let caller = Caller {
            policy_name: policy_name.to_owned(),
            request_id: match headers.get("x-request-id") {
                "" => uuid::Uuid::new_v4().to_string(),
                id => shortened(id),
            },
            session_id: session.unwrap_or_default().to_owned(),
            user: user(policy, head),
            model: formats::model_in_path(&path).map(shortened),
            address: head.client_address.clone(),
            host: shortened(host),
            ..Caller::default()
        };
        let placeholders = match config.masks_key() {
            Some(key) if policy.masks == Masks::Reversible => {
                let custom_labels = policy.custom_patterns.iter().map(|pattern| pattern.name.as_str());
                let labels = COMMON_LABELS.into_iter().chain(custom_labels);
                Some(Placeholders::new(
                    client_key(&key, policy, head, &caller),
                    labels,
                    lease.for_client(caller.client()),
                ))
            }
            _ => None,
        };
        let mut refusal_headers = Vec::new();
        if !headers.get("x-goog-upload-command").is_empty() {
            // Without it, Google's SDK sends the file three more times.
            refusal_headers.push(("x-goog-upload-status", "final".to_owned()));
        }
        Self {
            policy,
            placeholders,
            refusal_headers,
            // Envoy drops an offer of h2c itself, and an ordinary request remains.
            asks_for_upgrade: !matches!(headers.get("upgrade"), "" | "h2c"),
            route: shortened(head.route_name.as_deref().unwrap_or_default()),
            no_policy: chosen.err(),
            limits: config.limits,
            wiring,
            endpoint: Endpoint::of(&path),
            caller: Arc::new(caller),
            client: KnownClient::of(headers.get("user-agent"), policy),
            traceparent: Some(headers.get("traceparent")).filter(|value| !value.is_empty()).map(shortened),
            is_skipped: policy.skips(raw_path),
            is_listening: headers.get(":method") == "GET"
                && headers.get("accept").contains("text/event-stream"),
            has_plain_path: !bare_path.contains(['%', ';', '#', '\\']) && !bare_path.contains("/."),
            is_post: headers.get(":method") == "POST",
            asks_for_stream: false,
            asks_for_choices: false,
            streams_json_array: lower_path.ends_with(":streamgeneratecontent"),
            path_names_stream: names_stream(&lower_path),
            asks_for_file: headers.get(":method") == "GET"
                && FILE_PATHS
                    .iter()
                    .any(|(part, end)| lower_path.contains(part) && lower_path.ends_with(end)),
            is_code_assist: path.contains("/v1internal:"),
            rpc_id: serde_json::Value::Null,
            carried: Carried::default(),
            turn: None,
            config,
        }
    }

    pub fn is_monitored(&self) -> bool {
        self.policy.mode == Mode::Monitor
    }

    /// Whether the reply has to be read for the placeholders that it may have.
    pub fn restores_values(&self) -> bool {
        self.placeholders.as_ref().is_some_and(Placeholders::concern_the_reply)
    }

    /// Whether some guard reads this kind of text in a request. Tool rules hold whatever `scan` says.
    pub fn judges(&self, kind: Kind) -> bool {
        self.policy.scans(kind)
            || self.has_tool_rules() && matches!(kind, Kind::ToolCall | Kind::ToolDefinition)
    }

    pub fn judges_in_reply(&self, kind: Kind) -> bool {
        self.judges(kind)
            && (self.policy.scans_replies() || matches!(kind, Kind::ToolCall | Kind::ToolDefinition))
    }

    pub fn judges_requests(&self) -> bool {
        self.policy.scans_requests() || self.has_tool_rules()
    }

    pub fn judges_replies(&self) -> bool {
        self.policy.scans_replies() || self.has_tool_rules()
    }

    /// Only MCP sends new tool definitions in a reply. Its older transport does so on a stream that a GET opens.
    pub fn judges_definitions_in_reply(&self, is_event_stream: bool) -> bool {
        let is_listening = self.is_listening || !self.is_post && is_event_stream;
        let may_be_mcp = self.endpoint.format.is_mcp() || is_listening && self.endpoint.format.is_generic();
        may_be_mcp && self.policy.scans(Kind::ToolDefinition)
    }

    fn has_tool_rules(&self) -> bool {
        !self.policy.tools.is_empty()
    }

    /// Completes the caller with what only the body tells.
    pub fn identify(&mut self, model: &str, conversation: Option<String>, segments: &[Segment]) {
        let caller = Arc::make_mut(&mut self.caller);
        if caller.model.is_none() && !model.is_empty() {
            caller.model = Some(shortened(model));
        }
        if caller.session_id.is_empty() {
            let derived =
                conversation.or_else(|| conversation_hash(&self.config.session_key(), caller, segments));
            caller.session_id = derived.unwrap_or_else(|| caller.request_id.clone());
        }
    }
}

/// Whether a path ends like `/generate_stream` or `:streamAnswer`, and not like `/upstream`.
fn names_stream(path: &str) -> bool {
    let name = path.rsplit('/').next().unwrap_or_default();
    name.contains(":stream")
        || name.contains("streaming")
        || name.split(['_', '-']).any(|word| word == "stream")
}

/// Stays the same from turn to turn, because a conversation's opening does. It is keyed, or a reader of the audit log
/// could test guesses at a short prompt.
fn conversation_hash(key: &[u8; 32], caller: &Caller, segments: &[Segment]) -> Option<String> {
    let first =
        |kind| segments.iter().find(|segment| segment.kind == kind && segment.prose).map(|s| &*s.text);
    let mut hasher = blake3::Hasher::new_keyed(key);
    let (user, address) = (caller.user.as_deref(), caller.address.as_deref());
    for part in
        [user.or(address).unwrap_or_default(), first(Kind::System).unwrap_or_default(), first(Kind::User)?]
    {
        hasher.update(&(part.len() as u64).to_le_bytes()).update(part.as_bytes());
    }
    Some(format!("conv-{}", &hasher.finalize().to_hex()[..32]))
}

fn user(policy: &Policy, head: &RequestHead) -> Option<String> {
    let header = || Some(head.headers.get(&policy.app_user.header.as_ref()?.to_ascii_lowercase()).to_owned());
    verified_user(policy, head).or_else(header).filter(|user| !user.is_empty())
}

fn verified_user(policy: &Policy, head: &RequestHead) -> Option<String> {
    let claim = config::claim(head.claims.as_ref()?, policy.app_user.jwt_claim.as_ref()?)?;
    Some(claim.as_str().map_or_else(|| claim.to_string(), str::to_owned))
}

/// The key of one client's placeholders. It comes from what the client can't borrow from another: a verified user,
/// else its credential, else its address. Tokens and addresses change, so they count only where they have to.
fn client_key(secret: &[u8; 32], policy: &Policy, head: &RequestHead, caller: &Caller) -> [u8; 32] {
    let mut hasher = blake3::Hasher::new_keyed(secret);
    let mut add = |part: &str| {
        hasher.update(&(part.len() as u64).to_le_bytes()).update(part.as_bytes());
    };
    add(caller.user.as_deref().unwrap_or_default());
    if verified_user(policy, head).is_none() {
        let credentials = CREDENTIAL_HEADERS.map(|name| head.headers.get(name));
        credentials.into_iter().for_each(&mut add);
        if caller.user.is_none() && credentials.iter().all(|credential| credential.is_empty()) {
            add(caller.address.as_deref().unwrap_or_default());
        }
    }
    hasher.finalize().into()
}

pub fn shortened(name: &str) -> String {
    name[..name.floor_char_boundary(LONGEST_NAME)].to_owned()
}
