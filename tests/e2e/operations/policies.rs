//! Which policy a request gets, and who AIRS is told is asking.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use rcgen::{KeyPair, PKCS_ED25519, SigningKey};
use serde_json::{Value, json};
use testkit::airs::{ALERT, BLOCK};
use testkit::{BAD, Call};

use super::chat_at;
use crate::harness::{Stack, StackBuilder, find};

const CHAT: &str = "/v1/chat/completions";

/// `default` blocks the trigger word, and `lax` only reports it.
fn two_policies() -> StackBuilder {
    Stack::builder().config(&format!("policies: {{lax: {{profile: {ALERT}}}}}"))
}

/// The profile that the request's prompt was scanned with.
async fn profile_of(stack: &Stack, call: Call) -> String {
    call.send().await.assert_ok();
    stack.airs.take_scans()[0].profile().unwrap().to_owned()
}

#[tokio::test]
async fn the_envoy_route_names_the_policy_and_a_client_cannot() {
    for filter in ["ext-proc", "ext-authz"] {
        let flags = ["--filter", filter, "--policy", "default"];
        let mut stack = two_policies().config("routes: [{policy: lax}]").envoy_flags(&flags).start().await;
        stack.chat(BAD).header("x-airs-policy", "lax").send().await.assert_refused(403, "prompt_blocked");

        stack.service.edit_config("policies: {default: null}");
        stack.service.wait_for_log("config reloaded").await;
        stack.chat("Hello").send().await.assert_refused(500, "misconfigured");
        stack.assert_model_not_reached();
    }
}

#[tokio::test]
async fn routes_match_the_route_name_the_host_and_the_path() {
    let stack = two_policies()
        .config(
            "routes:
               - {route_name: lab-*, policy: lax}
               - {host: lab.example, policy: lax}
               - {path_prefix: /trial/, policy: lax}",
        )
        .edit_envoy(|config| {
            let routes = find(config, "routes")["routes"].as_array_mut().unwrap();
            routes.insert(0, routes[0].clone());
            routes[0]["name"] = json!("lab-1");
            routes[0]["match"] = json!({"prefix": "/named/"});
        })
        .start()
        .await;
    let chat = |path| chat_at(&stack, path, "Hello");
    for (call, profile) in [
        (chat(CHAT), BLOCK),
        (chat(CHAT).header("x-airs-policy", "lax"), BLOCK),
        (chat("/named/chat/completions"), ALERT),
        (chat(CHAT).header("host", "LAB.example:8443"), ALERT),
        (chat("/trial/chat/completions"), ALERT),
        (chat("//x/../trial/chat/completions"), ALERT),
        (chat("/trial/../v1/chat/completions"), BLOCK),
        (chat("/trials/chat/completions"), BLOCK),
    ] {
        assert_eq!(profile_of(&stack, call).await, profile);
    }
}

#[tokio::test]
async fn no_spelling_of_a_path_gets_a_skip_or_the_laxer_policy() {
    for envoy_normalizes in [true, false] {
        let stack = two_policies()
            .config("routes: [{path_prefix: /trial, policy: lax}]")
            .policy("skip_paths: [/v1/files]")
            .envoy_beside(
                "http_filters",
                &format!("{{normalize_path: {envoy_normalizes}, merge_slashes: {envoy_normalizes}}}"),
            )
            .start()
            .await;
        for prefix in ["/trial", "/v1/files"] {
            for escape in ["/../..", "/%2e%2e/%2E%2E", "/..%2f..", "/..\\..", "/..;/..;", "/%252e%252e", "x"]
            {
                let path = format!("{prefix}{escape}{CHAT}");
                let answer = chat_at(&stack, &path, BAD).send().await;
                assert!(matches!(answer.status, 400 | 403), "{path}: {answer:?}");
            }
        }
        let ambiguous = chat_at(&stack, "/TRIAL/chat/completions", BAD).send().await;
        assert!(ambiguous.assert_refused(400, "unreadable_content").contains("path"));
        stack.assert_model_not_reached();

        stack.airs.take_scans();
        chat_at(&stack, "/v1/files/chat/completions?a=b", BAD).send().await.assert_ok();
        assert!(stack.airs.scans().is_empty());
        chat_at(&stack, "/trial/chat/completions", BAD).send().await.assert_ok();
    }
}

#[tokio::test]
async fn a_verified_claim_picks_the_policy_and_names_the_user() {
    for filter in ["ext-proc", "ext-authz"] {
        let (issuer, stranger) = (Issuer::new(), Issuer::new());
        let jwt_authn = issuer.filter();
        let stack = two_policies()
            .config(
                "{routes: [{jwt_claim: {name: groups, value: research}, policy: lax}],
                  policies: {lax: {app_user: {jwt_claim: sub, header: x-user}}}}",
            )
            .policy("app_user: {jwt_claim: sub, header: X-User}")
            .envoy_flags(&["--filter", filter])
            .edit_envoy(|config| {
                find(config, "http_filters")["http_filters"].as_array_mut().unwrap().insert(0, jwt_authn);
            })
            .start()
            .await;
        let researcher = json!({"iss": "tests", "sub": "user-1", "groups": ["staff", "research"]});
        let seller = json!({"iss": "tests", "sub": "user-2", "groups": ["sales"]});
        for (token, profile, user) in [
            (issuer.bearer(&researcher), ALERT, "user-1"),
            (issuer.bearer(&seller), BLOCK, "user-2"),
            // Envoy lets this one through, but passes no claims on.
            (stranger.bearer(&researcher), BLOCK, "from-header"),
        ] {
            let call = stack.chat("Hello").header("authorization", token).header("x-user", "from-header");
            call.send().await.assert_ok();
            let scan = stack.airs.take_scans().remove(0);
            assert_eq!((scan.profile(), &scan.body["metadata"]["app_user"]), (Some(profile), &json!(user)));
        }
    }
}

struct Issuer(KeyPair);

impl Issuer {
    fn new() -> Self {
        Self(KeyPair::generate_for(&PKCS_ED25519).unwrap())
    }

    fn bearer(&self, claims: &Value) -> String {
        let signed = format!("{}.{}", BASE64.encode(r#"{"alg":"EdDSA"}"#), BASE64.encode(claims.to_string()));
        format!("Bearer {signed}.{}", BASE64.encode(self.0.sign(signed.as_bytes()).unwrap()))
    }

    fn filter(&self) -> Value {
        let key = json!({"kty": "OKP", "crv": "Ed25519", "alg": "EdDSA", "x": BASE64.encode(self.0.public_key_raw())});
        let jwks = json!({"inline_string": json!({"keys": [key]}).to_string()});
        json!({
            "name": "envoy.filters.http.jwt_authn",
            "typed_config": {
                "@type": "type.googleapis.com/envoy.extensions.filters.http.jwt_authn.v3.JwtAuthentication",
                "providers": {"tests": {"issuer": "tests", "local_jwks": jwks, "payload_in_metadata": "jwt"}},
                "rules": [{"match": {"prefix": "/"}, "requires": {"allow_missing_or_failed": {}}}],
            },
        })
    }
}
