//! TLS, mutual TLS and Unix sockets between Envoy and the service.

use std::fs;
use std::path::Path;

use serde_json::json;
use tempfile::TempDir;
use testkit::{BAD, Certificates};

use super::{run, text};
use crate::harness::{Stack, StackBuilder, binary};

fn name(path: &Path) -> &str {
    path.to_str().unwrap()
}

fn with_tls(server: &Certificates, clients: Option<&Certificates>) -> StackBuilder {
    let client_ca = clients.map(|clients| &clients.ca_file);
    let tls =
        json!({"cert_file": server.cert_file, "key_file": server.key_file, "client_ca_file": client_ca});
    Stack::builder().config(&json!({"listen": {"tls": tls}}).to_string())
}

fn showing(builder: StackBuilder, identity: &Certificates) -> StackBuilder {
    let (cert, key) = (name(&identity.client_cert_file), name(&identity.client_key_file));
    builder.envoy_flags(&["--processor-cert", cert, "--processor-key", key])
}

async fn assert_guards(stack: &Stack) {
    stack.chat(BAD).send().await.assert_refused(403, "prompt_blocked");
    stack.chat("Hello").send().await.assert_ok();
}

async fn assert_cut_off(stack: &Stack) {
    assert_eq!(stack.chat("Hello").send().await.status, 500);
    assert!(stack.airs.scans().is_empty());
    stack.assert_model_not_reached();
}

#[tokio::test]
async fn mutual_tls_admits_only_the_clients_of_its_ca() {
    let (ours, theirs) = (Certificates::localhost(), Certificates::localhost());
    let builder = || with_tls(&ours, Some(&ours)).envoy_flags(&["--processor-ca", name(&ours.ca_file)]);
    assert_guards(&showing(builder(), &ours).start().await).await;
    for refused in [showing(builder(), &theirs), builder(), with_tls(&ours, None)] {
        let stack = refused.start().await;
        assert_cut_off(&stack).await;
        stack.service.wait_for_log("TLS handshake failed").await;
    }
}

#[tokio::test]
async fn the_certificate_follows_its_rotation() {
    let (old, new) = (Certificates::localhost(), Certificates::localhost());
    let stack = with_tls(&old, None).envoy_flags(&["--processor-ca", name(&new.ca_file)]).start().await;
    assert_cut_off(&stack).await;

    fs::copy(&new.cert_file, &old.cert_file).unwrap();
    stack.service.wait_for_log("the key doesn't fit the certificate").await;
    fs::copy(&new.key_file, &old.key_file).unwrap();
    stack.service.wait_for_log("config reloaded").await;
    assert_guards(&stack).await;
}

#[tokio::test]
async fn a_unix_socket_survives_a_crash_and_is_not_taken_from_a_running_service() {
    let folder = TempDir::new().unwrap();
    let socket = folder.path().join("airs.sock");
    let mut stack =
        Stack::builder().config(&format!("listen: {{grpc: 'unix:{}'}}", name(&socket))).start().await;
    stack.service.restart().await;

    let config = stack.service.config_file();
    let second = run(binary().args(["serve", "--admin", "127.0.0.1:0", "--config", name(&config)])).await;
    assert!(!second.status.success() && text(&second.stderr).contains("can't listen on unix:"), "{second:?}");
    assert_guards(&stack).await;

    stack.service.process.signal("INT");
    assert!(stack.service.process.exited().await.success());
    assert!(!socket.exists());
}
