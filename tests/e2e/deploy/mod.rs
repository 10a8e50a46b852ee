//! Runs what is under `deploy/` in the real binary and the real Envoy. `tests/deploy` checks its schemas.

mod chart;
mod envoy_gateway;
mod examples;
mod istio;
mod monitoring;
mod pod;
mod upgrades;

use std::process::Command;

use serde::Deserialize;
use serde_json::{Value, json};
use testkit::{BAD, Call, Emulator, Envoy, Format, INJECTION, Model, Port, tools};

use crate::harness::{find, merge, yaml};
use pod::Pod;

const CHART: &str = "deploy/helm/airs-extproc";

/// The objects of the release `airs-extproc` in the namespace `airs`.
fn helm_template(arguments: &[&str]) -> Vec<Value> {
    objects("helm", &[&["template", "airs-extproc", CHART, "--namespace", "airs"], arguments].concat())
}

fn objects(tool: &str, arguments: &[&str]) -> Vec<Value> {
    let mut command = Command::new(tools::installed(&format!("bin/{tool}")));
    let text = output(command.args(arguments).env("KUBECONFIG", "/dev/null"));
    serde_yaml_ng::Deserializer::from_str(&text).map(|text| Value::deserialize(text).unwrap()).collect()
}

fn output(command: &mut Command) -> String {
    let output = command.current_dir(tools::root()).output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn read(path: &str) -> String {
    std::fs::read_to_string(tools::root().join(path)).unwrap()
}

fn of_kind<'a>(objects: &'a [Value], kind: &str) -> &'a Value {
    objects.iter().find(|object| object["kind"] == kind).unwrap_or_else(|| panic!("no {kind} was rendered"))
}

/// The items of a list that may be absent.
fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// A pod of the service with an Envoy in front of it.
struct Site {
    envoy: Envoy,
    pod: Pod,
    model: Model,
    _port: Port,
}

impl Site {
    async fn start(config: Value, pod: Pod, model: Model) -> Self {
        let (envoy, port) = start_envoy(config, &model, pod.grpc.number()).await;
        Self { envoy, pod, model, _port: port }
    }

    fn airs(&self) -> &Emulator {
        &self.pod.airs
    }

    fn post(&self, prefix: &str) -> Call {
        Call::new(self.envoy.listeners[0], "POST", &format!("{prefix}/v1/chat/completions"))
    }

    fn chat(&self, prefix: &str, prompt: &str) -> Call {
        self.post(prefix).json(&Format::OpenAiChat.request(prompt, false))
    }

    async fn assert_guards_prompts(&self, prefix: &str, profile: &str) {
        self.airs().take_scans();
        assert!(self.chat(prefix, "When is high tide?").send().await.assert_ok().contains(Model::TEXT));
        self.model.take_requests();
        self.chat(prefix, INJECTION).send().await.assert_refused(403, "prompt_blocked");
        assert!(self.model.requests().is_empty());
        assert!(self.airs().scans().iter().all(|scan| scan.profile() == Some(profile)));
    }

    /// Prompts, replies and streams.
    async fn assert_guards(&self, prefix: &str, profile: &str) {
        self.assert_guards_prompts(prefix, profile).await;

        self.model.say_when("riddle", format!("It is a {BAD}."));
        let answer = self.chat(prefix, "A riddle, please").send().await;
        assert!(!answer.assert_refused(403, "response_blocked").contains(BAD));

        let start = testkit::formats::prose(1000);
        self.model.say_when("story", format!("{start} {BAD}"));
        let answer = self.post(prefix).json(&Format::OpenAiChat.request("A story", true)).send().await;
        assert!(answer.contains("response_blocked"));
        assert!(start.starts_with(&Format::OpenAiChat.stream_text(&answer.body)));
    }

    async fn assert_leaves_alone(&self, prefix: &str) {
        self.airs().take_scans();
        self.chat(prefix, INJECTION).send().await.assert_ok();
        assert!(self.airs().scans().is_empty());
    }

    /// Above the default buffers of Envoy and of [`bare_gateway`], over both versions of HTTP.
    async fn assert_takes_large_requests(&self) {
        let body = Format::OpenAiChat.request("Hello", false).to_string() + &" ".repeat(2 << 20);
        for call in [self.post(""), self.post("").http2()] {
            call.body(body.clone()).send().await.assert_ok();
            assert!(self.model.last_request().text() == body);
        }
    }
}

/// Moves Envoy's listener, its first cluster (the model's) and its second (the service's) to loopback.
async fn start_envoy(mut config: Value, model: &Model, service_port: u16) -> (Envoy, Port) {
    let port = Port::reserve();
    let resources = &mut config["static_resources"];
    let address = |port: u16| json!({"socket_address": {"address": "127.0.0.1", "port_value": port}});
    resources["listeners"][0]["address"] = address(port.number());
    let clusters = resources["clusters"].as_array_mut().unwrap();
    assert_eq!(clusters.len(), 2, "a further cluster could lead off this machine");
    for (cluster, port) in clusters.iter_mut().zip([model.address().port(), service_port]) {
        let endpoints = json!([{"lb_endpoints": [{"endpoint": {"address": address(port)}}]}]);
        cluster["load_assignment"] = json!({"cluster_name": cluster["name"], "endpoints": endpoints});
        cluster["type"] = "STATIC".into();
    }
    (Envoy::start(&config.to_string()).await, port)
}

/// An Envoy as a control plane sets it up before the chart's resources apply: no guard, and small buffers.
fn bare_gateway(service_cluster: &str, virtual_hosts: Value) -> Value {
    let mut config = yaml(include_str!("bare-gateway.yaml"));
    config["static_resources"]["clusters"][1]["name"] = service_cluster.into();
    merge(find(&mut config, "http_filters"), json!({"route_config": {"virtual_hosts": virtual_hosts}}));
    config
}

fn route(name: &str, prefix: &str) -> Value {
    json!({"name": name, "match": {"prefix": prefix}, "route": {"cluster": "model", "timeout": "0s"}})
}

fn websocket_route(name: &str, prefix: &str) -> Value {
    let mut route = route(name, prefix);
    route["match"]["headers"] = json!([{"name": "upgrade", "string_match": {"exact": "websocket"}}]);
    route
}

fn insert_filter(config: &mut Value, filter: Value) {
    find(config, "http_filters")["http_filters"].as_array_mut().unwrap().insert(0, filter);
}

/// Has a cluster accept only this name, and only from this authority.
fn tls_socket(name: &Value, ca_file: &std::path::Path) -> Value {
    // Over TLS 1.2, Envoy refuses the P-384 key of a test certificate.
    let tls_1_3 = json!({"tls_maximum_protocol_version": "TLSv1_3"});
    json!({"name": "tls", "typed_config": {
        "@type": "type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext",
        "sni": name,
        "common_tls_context": {"tls_params": tls_1_3, "validation_context": {
            "trusted_ca": {"filename": ca_file},
            "match_typed_subject_alt_names": [{"san_type": "DNS", "matcher": {"exact": name}}],
        }},
    }})
}
