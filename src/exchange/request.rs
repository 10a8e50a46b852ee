//! A request body: reading it, and rewriting it once it is judged.

use std::borrow::Cow;
use std::collections::HashSet;
use std::ops::Range;

use base64::prelude::{BASE64_STANDARD, Engine};

use super::audit::{Exemption, PhaseAudit};
use super::context::{RequestContext, fingerprint};
use super::{HeaderEdits, Headers, Wiring, inexact_mask, vet};
use crate::budget::Lease;
use crate::config::{Gate, History, Policy};
use crate::formats::mcp::{self, Role};
use crate::formats::{Extraction, Field, Operation, Origin, Seal};
use crate::framing::charset;
use crate::framing::compression::Decoder;
use crate::guards::Outcomes;
use crate::json::{self, Document, Edit, Value};
use crate::refusal::{Code, Phase, Refusal};
use crate::segment::{Age, Kind, Segment, overwrite};

/// A body is in memory as itself, as segments and as scans.
const COPIES_IN_MEMORY: usize = 3;
const BYTES_PER_FIELD: usize = 256;
/// The most text that is kept of a request for the sake of its reply.
const CARRIED_BYTES: usize = 8 * 1024;
const CARRIED_TEXTS: usize = 2048;

/// A request that waits for its verdict.
pub(super) struct HeldRequest {
    headers: Headers,
    text: String,
    /// One for each segment that is being judged.
    origins: Vec<Origin>,
    /// Values that spell some text out again, as logprobs in a Responses history do.
    copies: Vec<Range<usize>>,
    /// What `disable_streaming` changes.
    unstream: Vec<Edit>,
    _lease: Lease,
}

/// The body to send in place of the client's, if any, and the headers that go with it.
pub(super) type Rewritten = (Option<Vec<u8>>, HeaderEdits);

impl HeldRequest {
    /// Returns the request and the segments that its policy scans.
    pub fn read(
        context: &mut RequestContext<'_>,
        headers: Headers,
        body: Vec<u8>,
        mut lease: Lease,
        audit: &mut PhaseAudit,
    ) -> Result<(Self, Vec<Segment>), Refusal> {
        let text = decode(&headers, body, context.limits.request())?;
        lease.resize(text.len() * COPIES_IN_MEMORY)?;
        let document = (!text.is_empty()).then(|| Document::parse(&text)).transpose()?;
        let root = document.as_ref().map(Document::root);
        let mut extraction = root.map(|root| context.endpoint.read_request(root)).unwrap_or_default();
        // Token ids decode to more than the body's size, and JSON in a string has a range for each string in it.
        let in_fields: usize = extraction.fields.iter().map(|field| field.segment.heap_bytes()).sum();
        lease.grow(extraction.fields.len() * BYTES_PER_FIELD + in_fields.saturating_sub(text.len()))?;
        if let Some(Role::Request(id)) = root.filter(|_| context.endpoint.format.is_mcp()).map(mcp::role) {
            context.rpc_id = id;
        }
        if context.endpoint.operation == Operation::Embed && root.is_some_and(|root| root.has("messages")) {
            // Not what an embedding call looks like, so its reply gets no free pass.
            context.endpoint.operation = Operation::Other;
        }
        vet(&extraction, context, audit)?;
        if extraction.has_stored_history {
            audit.note(Exemption::StoredHistory);
        }
        if context.endpoint.operation == Operation::Generate
            && headers.get(":method") == "POST"
            && is_empty(&extraction)
        {
            context.is_monitored().then(|| audit.refuse(Code::EmptyPrompt)).ok_or(Code::EmptyPrompt)?;
        }
        let (origins, segments): (_, Vec<_>) =
            select(std::mem::take(&mut extraction.fields), context.policy).unzip();
        context.identify(
            &root.map(|root| root.text("model")).unwrap_or_default(),
            extraction.conversation,
            &segments,
        );
        context.asks_for_stream = root.and_then(|root| root.get("stream")).is_some_and(Value::is_true);
        context.carried.tool_name = extraction.called_tool;
        let wants_whole_reply = context.policy.semantic.response.disable_streaming
            && !context.is_monitored()
            && context.wiring != Wiring::Authorizer;
        let unstream =
            root.filter(|_| wants_whole_reply).map(|root| unstream(root, context)).unwrap_or_default();
        drop(document);
        Ok((Self { headers, text, origins, copies: extraction.copies, unstream, _lease: lease }, segments))
    }

    /// The request with no mask, for when it goes on before its verdict or has no text.
    pub fn unjudged(&mut self) -> Rewritten {
        let edits = std::mem::take(&mut self.unstream);
        self.rewritten((!edits.is_empty()).then(|| json::splice(&self.text, edits)))
    }

    /// Whether the verdict asks for a change that the request can take.
    pub fn needs_mask(&self, outcomes: &Outcomes, audit: &mut PhaseAudit) -> bool {
        let mut masked =
            self.origins.iter().enumerate().filter(|&(index, _)| !outcomes.mask(index).is_empty());
        if masked.clone().any(|(_, origin)| origin.seal == Seal::Signed) {
            audit.note(Exemption::SignedThinking);
        }
        masked.any(|(_, origin)| origin.seal != Seal::Signed)
    }

    pub fn masked(&mut self, outcomes: &Outcomes, wiring: Wiring) -> Result<Rewritten, Refusal> {
        let refuse = |reason| Err(Refusal::because(Code::PromptBlocked, reason));
        if wiring == Wiring::Authorizer {
            return refuse("the prompt needs a mask, which this route can't apply");
        }
        if self.headers.get("authorization").starts_with("AWS4-") {
            return refuse("the prompt needs a mask, which would break the request's signature");
        }
        let mut edits = std::mem::take(&mut self.unstream);
        edits.extend(self.copies.iter().cloned().map(Edit::null));
        for (index, origin) in self.origins.iter().enumerate() {
            // Signed thinking came from the provider, which would reject it with a mask.
            if !outcomes.mask(index).is_empty() && origin.seal != Seal::Signed {
                edits.push(origin.mask(&self.text, outcomes.mask(index)).ok_or(inexact_mask(Phase::Prompt))?);
            }
        }
        let masked = json::splice(&self.text, edits);
        // Two masked keys may have become the same.
        Document::parse(&masked).map_err(|_| inexact_mask(Phase::Prompt))?;
        if self.echoes_masked_argument(&masked) {
            return refuse("an argument needs a mask, and an Mcp-Param header repeats it");
        }
        Ok(self.rewritten(Some(masked)))
    }

    fn rewritten(&self, body: Option<String>) -> Rewritten {
        let mut edits = HeaderEdits::default();
        if let Some(body) = &body {
            edits.describe_rewritten(self.headers.get("content-type"), Some(body.len()));
        }
        (body.map(String::into_bytes), edits)
    }

    fn echoes_masked_argument(&self, masked: &str) -> bool {
        let mut echoes = self.headers.starting_with("mcp-param-").peekable();
        echoes.peek().is_some() && {
            let masked = json::unquote(masked);
            echoes.any(|(_, value)| {
                let encoded = value.strip_prefix("=?base64?").and_then(|value| value.strip_suffix("?="));
                let decoded = encoded.and_then(|encoded| BASE64_STANDARD.decode(encoded).ok());
                !masked.contains(&*String::from_utf8_lossy(decoded.as_deref().unwrap_or(value.as_bytes())))
            })
        }
    }
}

/// Keeps what the reply's scans need of a request that was cleared.
pub(super) fn carry(context: &mut RequestContext<'_>, segments: Vec<Segment>, outcomes: &Outcomes) {
    let mut prompt = String::new();
    for (index, segment) in segments.into_iter().enumerate() {
        let mask = outcomes.mask(index);
        let sent =
            || if mask.is_empty() { Cow::from(&segment.text) } else { overwrite(&segment.text, mask).into() };
        match (segment.kind, segment.age) {
            (Kind::User, Age::Newest) if segment.prose && context.policy.include_prompt => {
                prompt.extend([if prompt.is_empty() { "" } else { "\n" }, &sent()]);
            }
            (Kind::System | Kind::ToolDefinition | Kind::Other, _)
                if context.endpoint.format.echoes_request && context.carried.judged.len() < CARRIED_TEXTS =>
            {
                context.carried.judged.insert(fingerprint(segment.kind, &sent()));
            }
            (Kind::ToolCall, _) if context.endpoint.format.is_mcp() && mask.is_empty() => {
                let is_arguments = segment.literals.is_some() && segment.text.len() <= CARRIED_BYTES;
                context.carried.tool_arguments =
                    is_arguments.then_some(Segment { age: Age::History, ..segment });
            }
            _ => {}
        }
    }
    let kept = &prompt[prompt.ceil_char_boundary(prompt.len().saturating_sub(CARRIED_BYTES))..];
    context.carried.prompt = (!kept.is_empty()).then(|| kept.to_owned());
}

fn decode(headers: &Headers, mut body: Vec<u8>, limit: usize) -> Result<String, Refusal> {
    if body.len() > limit {
        return Err(Code::TooLarge.into());
    }
    if body.is_empty() {
        return Ok(String::new());
    }
    charset::check_declared(&headers.list("content-type"))?;
    if let Some(mut decoder) = Decoder::new(&headers.list("content-encoding"))? {
        body = decoder.decode(&body, true, limit)?;
    }
    charset::check_undeclared(&body)?;
    Ok(charset::decode(&body).into_owned())
}

fn is_empty(extraction: &Extraction) -> bool {
    let has_other_input = extraction.has_tool_result || extraction.has_media || extraction.has_stored_history;
    let has_user_text = extraction.fields.iter().any(|field| field.segment.kind == Kind::User);
    let is_no_generation = extraction.generates_nothing && extraction.fields.is_empty();
    !has_user_text && !has_other_input && !is_no_generation && extraction.unreadable.is_none()
}

/// Applies `scan` and `history`.
fn select(fields: Vec<Field>, policy: &Policy) -> impl Iterator<Item = (Origin, Segment)> {
    let group = |segment: &Segment| segment.tool.as_ref().map(|tool| tool.group);
    let newest = fields.iter().map(|field| &field.segment).filter(|segment| segment.age == Age::Newest);
    // The call that a new result answers is part of that result's tool event.
    let answered: HashSet<usize> = newest.filter_map(group).collect();
    let is_wanted = move |segment: &Segment| {
        let is_message =
            matches!(segment.kind, Kind::User | Kind::Assistant | Kind::ToolCall | Kind::ToolResult);
        let is_old = is_message
            && segment.age == Age::History
            && !group(segment).is_some_and(|g| answered.contains(&g));
        policy.scans(segment.kind) && !(is_old && policy.history == History::Latest)
    };
    fields
        .into_iter()
        .filter(move |field| is_wanted(&field.segment))
        .map(|field| (field.origin, field.segment))
}

fn unstream(body: Value<'_>, context: &RequestContext<'_>) -> Vec<Edit> {
    let set =
        |name, json: &str| body.get(name).map(|value| Edit { span: value.span(), json: json.to_owned() });
    let insert = || {
        let is_implied =
            context.endpoint.format.streams_by_default() && context.endpoint.operation == Operation::Generate;
        let null = body.members().find(|(key, _)| key.as_str().as_deref() == Some("stream"));
        let start = body.span().start + 1;
        (is_implied && body.members().next().is_some()).then(|| match null {
            Some((_, value)) => Edit { span: value.span(), json: "false".to_owned() },
            None => Edit { span: start..start, json: "\"stream\":false,".to_owned() },
        })
    };
    // OpenAI rejects stream options on a request that does not stream.
    let stream = set("stream", "false").or_else(insert);
    stream.into_iter().chain(set("stream_options", "null")).collect()
}

/// Whether `on_unreadable` or monitor mode lets this refusal's request through.
pub(super) fn passes(refusal: &Refusal, context: &RequestContext<'_>) -> bool {
    match refusal.code {
        Code::TooLarge | Code::Overloaded | Code::Misconfigured => false,
        _ if context.is_monitored() => true,
        Code::UnreadableContent => {
            context.policy.on_unreadable == Gate::Allow && *refusal != super::BLOCKED_MEDIA
        }
        _ => false,
    }
}
