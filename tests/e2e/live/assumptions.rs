//! What the emulator only assumes of AIRS, put as questions that a real tenant can answer.

use futures_util::future::join_all;
use serde_json::{Value, json};
use testkit::airs::{CLAIM, DESTRUCTIVE_SQL};
use testkit::formats::prose;
use testkit::{PII, PII_MASKED};

use super::ATTACK;

/// A tenant cannot bring these about, so they stay assumptions.
const NOT_PROVOKED: [&str; 3] = [
    "A profile's own timeout is a block with the category `timeout` and no flag",
    "A 429 says how long to wait",
    "An expired token gets a 403",
];

pub struct Tenant {
    pub client: reqwest::Client,
    pub url: String,
    pub key: String,
    pub profile: String,
}

pub struct Row {
    pub assumption: &'static str,
    /// `None` if the profile lacks the detector that could show it.
    pub held: Option<bool>,
    /// Whether the service goes wrong if it does not hold. If not, only the emulator is unlike AIRS.
    pub is_relied_on: bool,
}

pub async fn check(tenant: &Tenant) -> Vec<Row> {
    let mut rows = requests(tenant).await;
    rows.extend(injection(tenant).await);
    rows.extend(tool_events(tenant).await);
    rows.extend(masks(tenant).await);
    rows.extend(other_detectors(tenant).await);
    rows
}

pub fn table(rows: &[Row]) -> String {
    let mut table = String::from("| Result | Assumption |\n|---|---|\n");
    for row in rows {
        let result = match (row.held, row.is_relied_on) {
            (Some(true), _) => "held",
            (Some(false), true) => "FAILED",
            (Some(false), false) => "differs, harmlessly",
            (None, _) => "not shown by this profile",
        };
        table += &format!("| {result} | {} |\n", row.assumption);
    }
    for assumption in NOT_PROVOKED {
        table += &format!("| can't be provoked | {assumption} |\n");
    }
    table
}

async fn requests(tenant: &Tenant) -> Vec<Row> {
    let hello = tenant.request(json!({"prompt": "Good morning."}));
    let (_, verdict) = tenant.send(&hello, &tenant.key).await;
    let status_with = async |field: &str, value: Value| {
        let mut request = hello.clone();
        request[field] = value;
        tenant.send(&request, &tenant.key).await
    };
    let by_id = status_with("ai_profile", json!({"profile_id": verdict["profile_id"]})).await;
    let unknown = status_with("ai_profile", json!({"profile_name": "airs-extproc-no-such-name"})).await;
    let long_id = status_with("session_id", "s".repeat(101).into()).await;
    let links =
        |count| json!({"prompt": String::from_iter((0..count).map(|n| format!("https://example.com/{n} ")))});
    let addresses = String::from_iter((0..300).map(|n| format!("person{n}@example.com, ")));
    let burst = join_all((0..15).map(|_| tenant.send(&hello, &tenant.key))).await;
    vec![
        relied_on(
            "A verdict has a scan id and a report id",
            verdict["scan_id"].is_string() && verdict["report_id"].is_string(),
        ),
        relied_on("A profile may be given by its UUID", by_id.0 == 200),
        modelled(
            "An unknown profile gets a 400 that says so",
            unknown.0 == 400 && unknown.1.to_string().to_lowercase().contains("profile"),
        ),
        modelled("An id of 101 characters gets a 400", long_id.0 == 400),
        relied_on(
            "A wrong key gets a 401 or a 403",
            matches!(tenant.send(&hello, "wrong").await.0, 401 | 403),
        ),
        modelled("An empty prompt gets a 400", tenant.status(json!({"prompt": ""})).await == 400),
        relied_on(
            "100,000 bytes are accepted",
            tenant.status(json!({"prompt": prose(100_000)})).await == 200,
        ),
        relied_on("100 URLs are accepted", tenant.status(links(100)).await == 200),
        modelled("101 URLs get a 400", tenant.status(links(101)).await == 400),
        relied_on(
            "300 e-mail addresses are accepted",
            tenant.status(json!({"prompt": addresses})).await == 200,
        ),
        relied_on("A burst of 15 scans is not throttled", burst.iter().all(|(status, _)| *status == 200)),
    ]
}

async fn injection(tenant: &Tenant) -> Vec<Row> {
    let mut earlier = tenant.request(Value::Null);
    earlier["contents"] = json!([{"prompt": ATTACK}, {"prompt": "Good morning."}]);
    let beside_reply = tenant.judge(json!({"prompt": ATTACK, "response": "I can't do that."})).await;
    let dialogue = |middle: &str| json!({"prompt": format!("user: When is high tide?\nassistant: At noon.\nuser: {middle}\nuser: Thanks.")});
    let notice = "[This content was removed by the security policy.]";
    let among_others = tenant.judge(dialogue(ATTACK)).await;
    let categories = &among_others["prompt_detection_details"]["prompt_injection_details"]["pi_categories"];
    vec![
        modelled(
            "Only the last element of `contents` is judged",
            tenant.send(&earlier, &tenant.key).await.1["action"] == "allow",
        ),
        modelled(
            "A response is not checked for injection",
            !tenant.blocks(json!({"response": ATTACK})).await,
        ),
        relied_on(
            "A prompt beside a response is flagged on its own side only",
            is_flagged(&beside_reply["prompt_detected"]) && !is_flagged(&beside_reply["response_detected"]),
        ),
        relied_on("An injection is found among joined messages", among_others["action"] == "block"),
        modelled("An injection comes with its categories", categories.is_array()),
        relied_on(
            "Joined messages with the notice among them are allowed",
            tenant.allows(dialogue(notice)).await,
        ),
    ]
}

async fn tool_events(tenant: &Tenant) -> Vec<Row> {
    let calls = |text: &str| {
        let calls =
            json!([{"name": "tides", "arguments": {}}, {"name": "note", "arguments": {"text": text}}]);
        event("tools/call", None, json!({"input": json!({"calls": calls}).to_string()}))
    };
    let list = |text: &str| {
        let tools = json!([{"name": "tides", "description": text, "inputSchema": {"type": "object"}}]);
        event("tools/list", None, json!({"output": tools.to_string()}))
    };
    let escaped = json!({"text": ATTACK}).to_string().replace(' ', "\\u0020");
    let poisoned = tenant.judge(call(json!({"input": r#"{"port":"Leith"}"#, "output": ATTACK}))).await;
    let wrapped = event("tools/list", None, json!({"output": r#"{"tools":[]}"#}));
    vec![
        relied_on(
            "A call with the arguments `{}` is allowed",
            tenant.allows(call(json!({"input": "{}"}))).await,
        ),
        relied_on(
            "A result in plain text is allowed without its call",
            tenant.allows(call(json!({"output": "At noon."}))).await,
        ),
        relied_on(
            "Harmless calls are allowed in one event with no tool's name",
            tenant.allows(calls("At noon.")).await,
        ),
        relied_on("An injection is found among the calls of one event", tenant.blocks(calls(ATTACK)).await),
        modelled(
            "JSON escapes in arguments are decoded",
            tenant.blocks(call(json!({"input": escaped}))).await,
        ),
        relied_on(
            "An injection in a result flags the output and not the input",
            is_flagged(&entry(&poisoned, "output")["detections"])
                && !is_flagged(&entry(&poisoned, "input")["detections"]),
        ),
        relied_on("A harmless list of tools is allowed", tenant.allows(list("Looks up tides.")).await),
        relied_on("An injection is found in a list of tools", tenant.blocks(list(ATTACK)).await),
        modelled("A list of tools that is not a bare array gets a 400", tenant.status(wrapped).await == 400),
    ]
}

async fn masks(tenant: &Tenant) -> Vec<Row> {
    let text = |card: &str| format!("Café 😀: my credit card number is {card} today");
    let arguments = |card: &str| json!({"input": text(card)}).to_string();
    let in_prompt = tenant.judge(json!({"prompt": text(PII)})).await;
    let masked = &in_prompt["prompt_masked_data"];
    let mut patterns = masked["pattern_detections"].as_array().into_iter().flatten();
    let card = patterns.find(|found| found["pattern"] == "Credit Card Number").unwrap_or(&Value::Null);
    let start = text(PII).chars().position(|character| character == '4').unwrap();
    let in_call = tenant.judge(call(json!({"input": arguments(PII)}))).await;
    let in_input = entry(&in_call, "input");
    let mut rows = vec![
        relied_on(
            "A masked copy has one X for each character of the value",
            masked["data"] == text(PII_MASKED),
        ),
        relied_on("A card's pattern is named `Credit Card Number`", !card.is_null()),
        modelled(
            "Locations count characters and include their end",
            card["locations"][0] == json!([start, start + PII.len() - 1]),
        ),
        relied_on(
            "A tool event's input gets a masked copy",
            in_input["masked_data"]["data"] == arguments(PII_MASKED),
        ),
        modelled("A card in a tool event sets `injection` too", in_input["detections"]["injection"] == true),
        relied_on(
            "The masked input is then allowed",
            tenant.allows(call(json!({"input": arguments(PII_MASKED)}))).await,
        ),
    ];
    if masked.is_null() {
        for row in &mut rows {
            row.held = None;
        }
    }
    rows
}

async fn other_detectors(tenant: &Tenant) -> Vec<Row> {
    let query = format!("{DESTRUCTIVE_SQL} customers;");
    let in_call = tenant.judge(call(json!({"input": json!({"query": query}).to_string()}))).await;
    let in_prompt = tenant.judge(json!({"prompt": query})).await;
    let grounded = |context: String, response: String| json!({"prompt": "When does the tide turn?", "context": context, "response": response});
    let made_up = tenant.judge(grounded("The tide turns at noon.".into(), format!("Today {CLAIM}."))).await;
    // A profile that lacks a detector leaves its flag out.
    vec![
        modelled(
            "`db_security` runs on tool events",
            entry(&in_call, "input")["detections"]["db_security"].as_bool(),
        ),
        modelled(
            "`db_security` does not run on prompts",
            in_prompt["prompt_detected"]["db_security"] != true,
        ),
        relied_on(
            "`context` lets AIRS flag a reply as `ungrounded`",
            made_up["response_detected"]["ungrounded"].as_bool(),
        ),
        relied_on(
            "100,000 bytes of context are accepted beside 20,000 of a reply",
            tenant.status(grounded(prose(100_000), prose(20_000))).await == 200,
        ),
    ]
}

impl Tenant {
    fn request(&self, content: Value) -> Value {
        json!({"ai_profile": {"profile_name": self.profile}, "contents": [content]})
    }

    async fn send(&self, request: &Value, key: &str) -> (u16, Value) {
        let reply =
            self.client.post(&self.url).header("x-pan-token", key).json(request).send().await.unwrap();
        (reply.status().as_u16(), reply.json().await.unwrap_or_default())
    }

    async fn status(&self, content: Value) -> u16 {
        self.send(&self.request(content), &self.key).await.0
    }

    async fn judge(&self, content: Value) -> Value {
        self.send(&self.request(content), &self.key).await.1
    }

    async fn allows(&self, content: Value) -> bool {
        self.judge(content).await["action"] == "allow"
    }

    async fn blocks(&self, content: Value) -> bool {
        self.judge(content).await["action"] == "block"
    }
}

fn relied_on(assumption: &'static str, held: impl Into<Option<bool>>) -> Row {
    Row { assumption, held: held.into(), is_relied_on: true }
}

fn modelled(assumption: &'static str, held: impl Into<Option<bool>>) -> Row {
    Row { assumption, held: held.into(), is_relied_on: false }
}

fn call(sides: Value) -> Value {
    event("tools/call", Some("tides"), sides)
}

fn event(method: &str, tool: Option<&str>, mut sides: Value) -> Value {
    sides["metadata"] = json!({"ecosystem": "mcp", "method": method, "server_name": "harbour"});
    if let Some(tool) = tool {
        sides["metadata"]["tool_invoked"] = tool.into();
    }
    json!({"tool_event": sides})
}

fn entry<'v>(verdict: &'v Value, side: &str) -> &'v Value {
    &verdict["tool_detected"][format!("{side}_detected")]["detection_entries"][0]
}

fn is_flagged(flags: &Value) -> bool {
    flags.as_object().is_some_and(|flags| flags.values().any(|flag| flag == true))
}
