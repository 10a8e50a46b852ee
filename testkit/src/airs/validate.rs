//! The requests that AIRS refuses.

use serde_json::Value;

use super::scan::TEXT_FIELDS;
use super::{Scan, Settings, verdict};

/// The real threshold lies somewhere between 2.1 and 3.5 MB.
const MAX_BODY_BYTES: usize = 2_200_000;
const MAX_TEXT_CHARACTERS: usize = 2_097_152;
const MAX_ID_CHARACTERS: usize = 100;
const MAX_URLS: usize = 100;
/// What AIRS does past these is not documented, so the emulator refuses.
const MAX_GROUNDING_CHARACTERS: [(&str, usize); 3] =
    [("context", 100_000), ("prompt", 10_000), ("response", 20_000)];
const WRONG_FORMAT: &str = "received wrong request format";

/// A status and its message.
type Rejection = (u16, String);

/// Gives the index of the request's profile.
pub fn check(scan: &Scan, settings: &Settings) -> Result<usize, Rejection> {
    check_credentials(scan, settings)?;
    if !header(scan, "content-type").is_some_and(|value| value.starts_with("application/json")) {
        return Err((415, "The media type is not supported".into()));
    }
    if scan.body_bytes > MAX_BODY_BYTES {
        return Err((413, "The request body is too large".into()));
    }
    check_body(scan)
        .and_then(|()| find_profile(&scan.body["ai_profile"], settings))
        .map_err(|message| (400, message))
}

fn check_credentials(scan: &Scan, settings: &Settings) -> Result<(), Rejection> {
    let key = header(scan, "x-pan-token").map(|key| settings.keys.iter().any(|known| known == key));
    let token =
        header(scan, "authorization").map(|value| value.strip_prefix("Bearer ") == Some(&settings.token));
    match (key, token) {
        (None, None) => Err((401, "Not Authenticated".into())),
        (Some(false), _) | (_, Some(false)) => Err((403, "Invalid API Key or OAuth Token".into())),
        _ => Ok(()),
    }
}

fn check_body(scan: &Scan) -> Result<(), String> {
    let body = &scan.body;
    require(body.is_object(), WRONG_FORMAT)?;
    for field in ["transaction_id", "session_id", "tr_id"] {
        if string(body, field)?.is_some_and(|id| id.chars().count() > MAX_ID_CHARACTERS) {
            return Err(format!("{field} exceeds maximum length"));
        }
    }
    for field in ["app_name", "app_user", "ai_model", "user_ip"] {
        string(&body["metadata"], field)?;
    }
    let contents = body["contents"].as_array().filter(|contents| !contents.is_empty());
    contents.ok_or("empty content data")?.iter().try_for_each(check_content)?;
    let urls: usize = scan.all_texts().map(count_urls).sum();
    require(urls <= MAX_URLS, "number of URLs exceeds the maximum of 100")
}

fn check_content(content: &Value) -> Result<(), String> {
    let mut has_text = false;
    for field in TEXT_FIELDS {
        let Some(text) = string(content, field)? else { continue };
        require(!text.is_empty(), "content validation failed: empty text")?;
        if text.len() > MAX_TEXT_CHARACTERS && text.chars().count() > MAX_TEXT_CHARACTERS {
            return Err(format!(
                "{field} length exceeds maximum allowed length of {MAX_TEXT_CHARACTERS} characters"
            ));
        }
        has_text = true;
    }
    if string(content, "context")?.is_some() {
        for (field, most) in MAX_GROUNDING_CHARACTERS {
            let characters = string(content, field)?.unwrap_or_default().chars().count();
            require(characters <= most, "content is too long for contextual grounding")?;
        }
    }
    match &content["tool_event"] {
        Value::Null => require(has_text, "content validation failed: nothing to scan"),
        event => check_tool_event(event),
    }
}

fn check_tool_event(event: &Value) -> Result<(), String> {
    let metadata = &event["metadata"];
    let known = ["ecosystem", "method", "server_name", "tool_invoked"];
    let fields = metadata.as_object().ok_or("content validation failed: no tool metadata")?;
    require(
        fields.iter().all(|(key, value)| known.contains(&key.as_str()) && value.is_string()),
        WRONG_FORMAT,
    )?;
    let is = |field: &str, name: &str| {
        metadata[field].as_str().is_some_and(|value| value.eq_ignore_ascii_case(name))
    };
    require(is("ecosystem", "mcp"), "unsupported ecosystem")?;
    require(is("method", "tools/call") || is("method", "tools/list"), "unsupported method")?;
    require(
        !metadata["server_name"].is_null() && !is("server_name", ""),
        "content validation failed: no server_name",
    )?;

    let (input, output) = (string(event, "input")?, string(event, "output")?);
    require(input.or(output).is_some(), "content validation failed: no input or output")?;
    require(input != Some("") && output != Some(""), "content validation failed: empty text")?;
    if let Some(output) = output.filter(|_| is("method", "tools/list")) {
        let tools = serde_json::from_str::<Vec<Value>>(output);
        require(tools.is_ok_and(|tools| tools.iter().all(Value::is_object)), "failed to parse tools list")?;
    }
    Ok(())
}

fn find_profile(profile: &Value, settings: &Settings) -> Result<usize, String> {
    let index = match (string(profile, "profile_id")?, string(profile, "profile_name")?) {
        (Some(id), _) => (0..settings.profiles.len()).find(|&index| verdict::profile_id(index) == id),
        (None, name) => settings.profiles.iter().rposition(|(known, _)| Some(known.as_str()) == name),
    };
    index.ok_or_else(|| "AI profile not found".into())
}

fn count_urls(text: &str) -> usize {
    if text.contains("://") { text.matches("http://").count() + text.matches("https://").count() } else { 0 }
}

fn string<'a>(object: &'a Value, field: &str) -> Result<Option<&'a str>, String> {
    match &object[field] {
        Value::Null => Ok(None),
        Value::String(text) => Ok(Some(text)),
        _ => Err(WRONG_FORMAT.into()),
    }
}

fn header<'a>(scan: &'a Scan, name: &str) -> Option<&'a str> {
    scan.headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

fn require(condition: bool, message: &str) -> Result<(), String> {
    if condition { Ok(()) } else { Err(message.into()) }
}
