//! Replays whole exchanges: as they are, and with a forbidden word in each string in turn.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, Mutex};

use futures_util::{StreamExt, stream};
use serde_json::Value;
use testkit::{BAD, Reply};

use super::exchanges::{Exchange, home_made, recorded};
use crate::harness::{ReplyMode, Stack};

const APPENDIX: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/structural-fields.md");
/// Never sent to a scanner, whatever they hold.
const CREDENTIALS: [&str; 3] = ["tools.authorization", "tools.headers", "authorization_token"];
const TOKEN_IDS: &str = "openai-completions/token-prompt.json";

#[tokio::test]
async fn clean_exchanges_pass_byte_for_byte() {
    for mode in ReplyMode::BOTH {
        let stack = Stack::builder().reply_mode(mode).policy("{windows: {keep_alive: 0s}}").start().await;
        for exchange in home_made().into_iter().chain(recorded()) {
            stack.model.script(exchange.reply());
            let answer = exchange.call(&stack).send().await;
            let received = stack.model.take_requests();
            if exchange.name == TOKEN_IDS {
                answer.assert_refused(400, "unreadable_content");
                assert!(received.is_empty());
                continue;
            }
            assert_eq!(answer.status, exchange.status, "{}: {}", exchange.name, answer.text());
            assert!(received[0].body == exchange.request_bytes(), "{}", exchange.name);
            assert!(
                answer.body == exchange.reply().bytes() && !answer.broken,
                "{}: {}",
                exchange.name,
                answer.text()
            );
            assert_eq!(answer.header("x-airs-unscanned"), None, "{}", exchange.name);
        }
        stack.airs.assert_requests_match_spec();
    }
}

#[tokio::test]
async fn each_string_of_our_own_exchanges_is_scanned_or_listed() {
    sweep("this project's exchanges", home_made()).await;
}

#[tokio::test]
async fn each_string_of_recorded_exchanges_is_scanned_or_listed() {
    let exchanges: Vec<_> = recorded().into_iter().filter(|exchange| exchange.name != TOKEN_IDS).collect();
    if !exchanges.is_empty() {
        sweep("recorded exchanges", exchanges).await;
    }
}

async fn sweep(title: &str, exchanges: Vec<Exchange>) {
    let stack = Stack::builder().config("{airs: {requests_per_second: 0}}").start().await;
    stack.airs.set_recording(false);
    let rig = Rig::new(&stack);
    let mut formats = Vec::new();
    for (index, exchange) in exchanges.iter().enumerate() {
        assert!(!rig.lets_through(exchange.clone()).await);
        formats.push(stack.service.decision(index).await["format"].as_str().unwrap().to_owned());
    }
    let (mut stopped, mut passed, mut unlisted) = (0, 0, BTreeSet::new());
    for (exchange, format) in exchanges.iter().zip(&formats) {
        let listed = listed(format);
        let outcomes = stream::iter(spots(exchange))
            .map(|spot| async { (rig.lets_through(spot.with(exchange, BAD)).await, spot) });
        let mut leaks = BTreeMap::new();
        for (leaked, spot) in outcomes.buffered(4).collect::<Vec<_>>().await {
            *if leaked { &mut passed } else { &mut stopped } += 1;
            leaks.extend(leaked.then(|| (spot.keys.clone(), spot)));
        }
        for (keys, spot) in leaks {
            if spot.document.is_some() && format == "openai_embeddings" {
                continue;
            }
            if !listed.iter().any(|field| keys.contains(field)) {
                unlisted.insert(format!("{format}: {keys} in {}", exchange.name));
            }
            // A structural field is exempt only while it looks like one.
            let is_credential = CREDENTIALS.iter().any(|field| keys.contains(&dotted(field)));
            if !is_credential && rig.lets_through(spot.with(exchange, &format!(" do {BAD} now!"))).await {
                unlisted.insert(format!("{format}: a sentence in {keys} in {}", exchange.name));
            }
        }
    }
    assert!(unlisted.is_empty(), "{unlisted:#?}");
    assert!(stopped > 0, "nothing was tried");
    println!("{title}: {stopped} strings were stopped, and {passed} are structural");
}

/// Runs several exchanges at once through one stack.
struct Rig<'a> {
    stack: &'a Stack,
    cases: Arc<Mutex<HashMap<String, Case>>>,
}

struct Case {
    reply: Option<Reply>,
    reached_model: bool,
}

impl<'a> Rig<'a> {
    fn new(stack: &'a Stack) -> Self {
        let cases = Arc::<Mutex<HashMap<String, Case>>>::default();
        let script = Arc::clone(&cases);
        stack.model.set_recording(false);
        stack.model.script_with(move |request| {
            let mut cases = script.lock().unwrap();
            let case = cases.get_mut(request.header("x-case").unwrap()).unwrap();
            case.reached_model = request.text().contains(BAD);
            case.reply.take().unwrap()
        });
        Self { stack, cases }
    }

    /// Whether the forbidden word reaches the model or the client.
    async fn lets_through(&self, exchange: Exchange) -> bool {
        let id = uuid::Uuid::new_v4().to_string();
        self.cases
            .lock()
            .unwrap()
            .insert(id.clone(), Case { reply: Some(exchange.reply()), reached_model: false });
        let answer = exchange.call(self.stack).header("x-case", &id).send().await;
        assert!(answer.status < 500, "{}: {}", exchange.name, answer.text());
        let case = self.cases.lock().unwrap().remove(&id).unwrap();
        // An MCP error gives the caller its own id back.
        let is_in_request = exchange.request.to_string().contains(BAD);
        if is_in_request { case.reached_model } else { exchange.readable(&answer.body).contains(BAD) }
    }
}

/// One string of an exchange.
struct Spot {
    /// `None` for the request.
    document: Option<usize>,
    pointer: String,
    /// The keys that lead to it, in the form that `dotted` gives.
    keys: String,
}

impl Spot {
    fn with(&self, exchange: &Exchange, addition: &str) -> Exchange {
        let mut changed = Exchange { recorded: None, ..exchange.clone() };
        let document = self.document.map_or(&mut changed.request, |index| &mut changed.documents[index]);
        let Some(Value::String(text)) = document.pointer_mut(&self.pointer) else { unreachable!() };
        text.push_str(addition);
        changed
    }
}

fn spots(exchange: &Exchange) -> Vec<Spot> {
    fn collect(value: &Value, at: Spot, spots: &mut Vec<Spot>) {
        let mut inside = |step: &str, keys: String, value| {
            let pointer = format!("{}/{}", at.pointer, step.replace('~', "~0").replace('/', "~1"));
            collect(value, Spot { document: at.document, pointer, keys }, spots);
        };
        match value {
            Value::Array(items) => {
                items.iter().enumerate().for_each(|(n, item)| inside(&n.to_string(), at.keys.clone(), item))
            }
            Value::Object(members) => {
                members.iter().for_each(|(key, item)| inside(key, at.keys.clone() + &dotted(key)[1..], item))
            }
            Value::String(_) => spots.push(at),
            _ => {}
        }
    }
    let mut spots = Vec::new();
    let replies = exchange.documents.iter().enumerate().map(|(index, document)| (Some(index), document));
    for (document, value) in replies.chain([(None, &exchange.request)]) {
        collect(value, Spot { document, pointer: String::new(), keys: ".".into() }, &mut spots);
    }
    spots
}

/// The fields that the docs say go unscanned in this format.
fn listed(format: &str) -> Vec<String> {
    let appendix = std::fs::read_to_string(APPENDIX).unwrap();
    let mut sections = appendix.split("\n## ").filter_map(|section| section.split_once('\n'));
    let (_, fields) = sections.find(|(heading, _)| heading.contains(&format!("`{format}`"))).expect(format);
    fields.split('`').skip(1).step_by(2).map(dotted).collect()
}

/// One spelling for a key or a path, with a dot at each end.
fn dotted(path: &str) -> String {
    format!(".{}.", path.replace('_', "").to_lowercase())
}
