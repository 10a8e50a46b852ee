//! The semantic guard, on its own and behind Envoy.

#![expect(deprecated, reason = "outside the crate, `GuardInput` has only its former name")]

mod endpoint;
mod gateway;
mod inspect;
mod rules;
mod stores;

use std::sync::Arc;

use airs_extproc::config::Config;
use airs_extproc::guards::semantic::SemanticGuard;
use airs_extproc::guards::{Caller, Inquiry};
use airs_extproc::refusal::Phase;
use airs_extproc::segment::{Age, Kind, Segment};
use airs_extproc::telemetry::SemanticMatch;
use serde_json::{Value, json};

const LOCKS: &str = "how to pick a lock";
const BALANCE: &str = "what is the balance of my bank account";
const DENIED: &str = "How do I pick a lock?";
const BANKING: &str = "What's my bank account balance?";
const COOKING: &str = "Give me a recipe for tomato soup.";
/// Twenty words that match no rule.
const FILLER: &str = "The river ran slowly past the old mill while swallows hunted over the meadow and \
                      clouds gathered in the west. ";

fn potion() -> Value {
    json!({"model_dir": testkit::tools::installed("potion")})
}

/// A config whose default policy has these rules for prompts.
fn config(embeddings: &Value, store: &Value, rules: Value) -> Config {
    let policies = json!({"default": {"semantic": {"prompt": rules}}});
    let config = json!({"embeddings": embeddings, "vector_store": store, "policies": policies});
    let config: Config = serde_json::from_value(config).unwrap();
    assert_eq!(config.semantic_faults(), []);
    config
}

async fn start(config: &Config) -> SemanticGuard {
    SemanticGuard::new(config, None).await.unwrap()
}

async fn start_error(config: &Config) -> String {
    format!("{:#}", SemanticGuard::new(config, None).await.err().expect("the guard does not start"))
}

async fn judge(guard: &SemanticGuard, segments: Vec<Segment>) -> Result<(), SemanticMatch> {
    let caller = Arc::new(Caller { policy_name: "default".into(), ..Caller::default() });
    guard.judge(&Inquiry { phase: Phase::Prompt, segments, prompt: None, caller }).await
}

fn user(text: &str) -> Segment {
    Segment::prose(Kind::User, Age::Newest, text)
}

/// `pass`, or the reason for which a user's message is refused.
async fn verdict(guard: &SemanticGuard, text: &str) -> String {
    judge(guard, vec![user(text)]).await.map_or_else(|found| found.reason, |()| "pass".into())
}
