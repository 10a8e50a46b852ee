//! What is known of an exchange from its request: its policy, its API and who is asking.

use std::sync::{Arc, LazyLock};

use super::carried::Carried;
use super::clients::KnownClient;
use super::message::{RequestHead, Wiring};
use crate::config::{self, Config, Limits, Mode, NoPolicy, Policy, Target};
use crate::formats::{self, Endpoint};
use crate::guards::Caller;
use crate::segment::{Kind, Segment};

/// Headers in which a client names its conversation, best first.
const SESSION_HEADERS: [&str; 6] = [
    "x-session-id",
    "x-claude-code-session-id",
    "mcp-session-id",
    "session-id",
    "session_id",
    "conversation_id",
];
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
    pub traceparent: Option<String>,
    pub is_skipped: bool,
    /// The request only opens an event stream.
    pub is_listening: bool,
    /// The path means the same to us as to any upstream.
    pub has_plain_path: bool,
    pub asks_for_stream: bool,
    pub streams_json_array: bool,
    /// The ids that a refusal of this MCP message, or of its reply, answers.
    pub rpc_id: serde_json::Value,
    pub carried: Carried,
}

impl<'a> RequestContext<'a> {
    pub fn new(config: &'a Config, wiring: Wiring, head: &RequestHead) -> Self {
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
        Self {
            policy,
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
            asks_for_stream: false,
            streams_json_array: path.to_ascii_lowercase().ends_with(":streamgeneratecontent"),
            rpc_id: serde_json::Value::Null,
            carried: Carried::default(),
        }
    }

    pub fn is_monitored(&self) -> bool {
        self.policy.mode == Mode::Monitor
    }

    /// Completes the caller with what only the body tells.
    pub fn identify(&mut self, model: &str, conversation: Option<String>, segments: &[Segment]) {
        let caller = Arc::make_mut(&mut self.caller);
        if caller.model.is_none() && !model.is_empty() {
            caller.model = Some(shortened(model));
        }
        if caller.session_id.is_empty() {
            let derived = conversation.or_else(|| conversation_hash(caller.address.as_deref(), segments));
            caller.session_id = derived.unwrap_or_else(|| caller.request_id.clone());
        }
    }
}

/// Stays the same from turn to turn, because a conversation's opening does.
fn conversation_hash(address: Option<&str>, segments: &[Segment]) -> Option<String> {
    let first =
        |kind| segments.iter().find(|segment| segment.kind == kind && segment.prose).map(|s| &*s.text);
    let mut hasher = blake3::Hasher::new();
    for part in [address.unwrap_or_default(), first(Kind::System).unwrap_or_default(), first(Kind::User)?] {
        hasher.update(&(part.len() as u64).to_le_bytes()).update(part.as_bytes());
    }
    Some(format!("conv-{}", &hasher.finalize().to_hex()[..32]))
}

fn user(policy: &Policy, head: &RequestHead) -> Option<String> {
    let claim = head.claims.as_ref().zip(policy.app_user.jwt_claim.as_ref());
    let claimed = claim.and_then(|(claims, name)| config::claim(claims, name));
    let claimed = claimed.map(|value| value.as_str().map_or_else(|| value.to_string(), str::to_owned));
    let header = || Some(head.headers.get(&policy.app_user.header.as_ref()?.to_ascii_lowercase()).to_owned());
    claimed.or_else(header).filter(|user| !user.is_empty())
}

fn shortened(name: &str) -> String {
    name[..name.floor_char_boundary(LONGEST_NAME)].to_owned()
}
