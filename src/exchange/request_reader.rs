//! From the bytes of a request to parsed frames.

use percent_encoding::percent_decode;

use super::context::RequestContext;
use super::exemption::Exemption;
use super::hold::{ParsedFrame, Syntax};
use super::message::{Headers, Wiring};
use super::upload::Upload;
use crate::budget::Lease;
use crate::formats::mcp::{self, Role};
use crate::formats::{Endpoint, Operation};
use crate::framing::compression::Decoder;
use crate::framing::{Framing, charset, form, media_type};
use crate::json::{self, Document, Edit, Value};
use crate::refusal::{Code, Refusal};

/// A body is in memory as itself, as segments and as scans.
const COPIES_IN_MEMORY: usize = 3;
const BYTES_PER_FIELD: usize = 256;

/// A request's body, which is exactly its frames, end to end.
pub struct RequestBody {
    pub frames: Vec<ParsedFrame>,
    /// The model that the body names, or the empty string.
    pub model: String,
    /// The body as `disable_streaming` has changed it. The frames are those of this form.
    pub unstreamed: Option<Vec<u8>>,
}

/// Reads a body, and adds to `context` what it tells about the request.
pub fn read(
    context: &mut RequestContext<'_>,
    headers: &Headers,
    body: Vec<u8>,
    lease: &mut Lease,
) -> Result<RequestBody, Refusal> {
    let bytes = decompress(headers, body, context.limits.request())?;
    if bytes.is_empty() {
        let frames = vec![ParsedFrame::without_text(bytes, Framing::Whole, Exemption::Empty)];
        return Ok(RequestBody { frames, model: String::new(), unstreamed: None });
    }
    charset::check_declared(&headers.list("content-type"))?;
    lease.resize(bytes.len() * COPIES_IN_MEMORY)?;
    let body = if let Some(upload) = Upload::of(context, headers, &bytes) {
        let (frames, model) = upload.read(headers, bytes)?;
        RequestBody { frames, model, unstreamed: None }
    } else if form::is_form(headers.get("content-type"), &bytes) {
        if charset::is_legacy_code_page(&percent_decode(&bytes).collect::<Vec<_>>()) {
            return Err(Refusal::unreadable("the form seems to be in a legacy code page; send UTF-8"));
        }
        read_document(context, bytes, Syntax::Form)?
    } else if !context.endpoint.is_known && is_plain_text(headers.get("content-type"), &bytes) {
        read_document(context, bytes, Syntax::Text)?
    } else {
        read_document(context, bytes, Syntax::Json)?
    };

    // Token ids decode to more than the body's size, and JSON in a string has a range for each string in it.
    let fields = || body.frames.iter().flat_map(|frame| &frame.extraction.fields);
    let in_fields: usize = fields().map(|field| field.segment.heap_bytes()).sum();
    let in_frames: usize = body.frames.iter().map(|frame| frame.bytes.len()).sum();
    lease.grow(fields().count() * BYTES_PER_FIELD + in_fields.saturating_sub(in_frames))?;
    Ok(body)
}

/// Browsers label JSON as text too, and broken JSON must stay unreadable, since a lenient server may take it.
fn is_plain_text(content_type: &str, body: &[u8]) -> bool {
    if media_type(content_type) != "text/plain" {
        return false;
    }
    let Ok(text) = std::str::from_utf8(body) else { return false };
    !text.contains('\0') && !text.trim_start_matches('\u{feff}').trim_start().starts_with(['{', '[', '"'])
}

fn decompress(headers: &Headers, body: Vec<u8>, limit: usize) -> Result<Vec<u8>, Refusal> {
    if body.len() > limit {
        return Err(Refusal::because(Code::TooLarge, "it has more than limits.request_bytes"));
    }
    if body.is_empty() {
        return Ok(body);
    }
    match Decoder::new(&headers.list("content-encoding"))? {
        Some(mut decoder) => decoder.decode(&body, true, limit),
        None => Ok(body),
    }
}

fn read_document(
    context: &mut RequestContext<'_>,
    bytes: Vec<u8>,
    syntax: Syntax,
) -> Result<RequestBody, Refusal> {
    let text = charset::decode(&bytes);
    // Text that could be borrowed is valid UTF-8, which need not be checked twice.
    if matches!(text, std::borrow::Cow::Owned(_)) {
        charset::check_undeclared(&bytes)?;
    }
    let text = syntax.to_json(&text).ok_or(Code::UnreadableContent)?;
    let document = Document::parse(&text)?;
    let root = document.root();
    let extraction = context.endpoint.read_request(root);
    if syntax == Syntax::Json && wants_whole_reply(context) {
        let edits = unstream(root, &context.endpoint);
        if !edits.is_empty() {
            let unstreamed = json::splice(&text, edits).into_bytes();
            return Ok(RequestBody {
                unstreamed: Some(unstreamed.clone()),
                ..read_document(context, unstreamed, syntax)?
            });
        }
    }
    if context.endpoint.format.is_json_rpc()
        && let Role::Request(id) = mcp::role(root)
    {
        context.rpc_id = id;
    }
    if context.endpoint.operation == Operation::Embed && root.has("messages") {
        // This is not what an embedding call looks like, so its reply is not exempt.
        context.endpoint.operation = Operation::Other;
    }
    let has_several_prompts = root.get("prompt").is_some_and(|prompts| prompts.items().nth(1).is_some());
    context.asks_for_choices = root.number("n") > 1 || has_several_prompts;
    context.asks_for_stream = root.get("stream").is_some_and(Value::is_true);
    context.carried.tool_name.clone_from(&extraction.called_tool);
    let model = root.text("model").into_owned();
    let empty = ParsedFrame::without_text(bytes, Framing::Whole, Exemption::Structural);
    let frame = ParsedFrame { syntax, extraction, format: Some(context.endpoint.format), ..empty };
    Ok(RequestBody { frames: vec![frame], model, unstreamed: None })
}

fn wants_whole_reply(context: &RequestContext<'_>) -> bool {
    let can_change_request = !context.is_monitored() && context.wiring != Wiring::Authorizer;
    context.policy.semantic.response.disable_streaming && can_change_request && context.turn.is_none()
}

/// The edits that make a request ask for its reply in one piece. There are none if it does already.
fn unstream(body: Value<'_>, endpoint: &Endpoint) -> Vec<Edit> {
    let mut edits = Vec::new();
    let streams_by_default =
        endpoint.format.streams_by_default() && endpoint.operation == Operation::Generate;
    let stream =
        body.members().find(|(key, _)| key.as_str().is_some_and(|key| json::same_key(&key, "stream")));
    match stream {
        Some((_, value)) if value.source() == "false" => {}
        Some((_, value)) if streams_by_default || !value.is_null() => {
            edits.push(Edit { span: value.span(), json: "false".to_owned() });
        }
        None if streams_by_default && body.members().next().is_some() => {
            let start = body.span().start + 1;
            edits.push(Edit { span: start..start, json: "\"stream\":false,".to_owned() });
        }
        _ => {}
    }
    // OpenAI rejects stream options on a request that does not stream.
    edits.extend(body.get("stream_options").map(|options| Edit::null(options.span())));
    edits
}
