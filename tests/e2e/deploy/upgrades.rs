//! How each shipped config presents a WebSocket's handshake to the service.

use envoy_types::pb::envoy::extensions::filters::http::ext_proc::v3::processing_mode::BodySendMode;
use envoy_types::pb::envoy::service::ext_proc::v3::external_processor_server::{
    ExternalProcessor, ExternalProcessorServer,
};
use envoy_types::pb::envoy::service::ext_proc::v3::processing_response::Response as Answer;
use envoy_types::pb::envoy::service::ext_proc::v3::{
    ImmediateResponse, ProcessingRequest, ProcessingResponse,
};
use envoy_types::pb::envoy::r#type::v3::HttpStatus;
use envoy_types::pb::google::protobuf::value::Kind;
use serde_json::{Value, json};
use testkit::{Call, Envoy, INJECTION, Model, Port};
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;

use super::{envoy_gateway, helm_template, istio, output, read, route, start_envoy, websocket_route};
use crate::harness::{Stack, binary, yaml};

const BUFFERED: [&str; 2] = ["BUFFERED", "FULL_DUPLEX_STREAMED"];
const FULL_DUPLEX: [&str; 2] = ["FULL_DUPLEX_STREAMED"; 2];
const MINOR_VERSION: &str = "xds.node.user_agent_build_version.version.minor_number";

#[tokio::test]
async fn the_printed_config_streams_a_handshake_under_the_same_policy_and_route_name() {
    let flags = ["envoy-config", "--upstream", "http://127.0.0.1:1", "--policy", "strict"];
    let gateway = Gateway::start(yaml(&output(binary().args(flags)))).await;
    let (socket, plain) = (gateway.handshake("/").await, gateway.post("/").await);
    assert_eq!([&socket["modes"], &plain["modes"]], [&json!(FULL_DUPLEX), &json!(BUFFERED)]);
    for seen in [socket, plain] {
        assert_eq!([&seen["policy"], &seen["xds.route_name"]], ["strict", "llm"]);
        gateway.assert_names_its_version(&seen).await;
    }
}

#[tokio::test]
async fn the_sidecar_and_the_compose_file_stream_a_handshake() {
    for name in ["sidecar", "compose"] {
        let mut config = yaml(&read(&format!("deploy/{name}/envoy.yaml")));
        // The CA file of Envoy's image may not be on this machine.
        config["static_resources"]["clusters"][0].as_object_mut().unwrap().remove("transport_socket");
        assert_eq!(Gateway::start(config).await.handshake("/").await["modes"], json!(FULL_DUPLEX));
    }
}

#[tokio::test]
async fn istio_streams_a_handshake_on_a_websocket_route() {
    let objects = helm_template(&["--values", "deploy/values/istio-gateway.yaml"]);
    let routes = [
        websocket_route("internal-sockets", "/internal"),
        route("internal-chat", "/internal"),
        route("other", "/"),
    ];
    let hosts = json!([{"name": "*:80", "domains": ["*"], "routes": routes}]);
    let gateway = Gateway::start(istio::patched(&objects, "GATEWAY", hosts)).await;

    let socket = gateway.handshake("/internal").await;
    assert_eq!([&socket["modes"], &socket["policy"]], [&json!(FULL_DUPLEX), &json!("internal")]);
    gateway.assert_names_its_version(&socket).await;
    assert_eq!(gateway.post("/internal").await["modes"], json!(BUFFERED));
    assert_eq!(gateway.handshake("/").await["modes"], json!(BUFFERED));
}

#[tokio::test]
async fn envoy_gateway_streams_a_handshake_on_a_websocket_route() {
    let objects = helm_template(&["--values", "deploy/values/envoy-gateway-websockets.yaml"]);
    let gateway = Gateway::start(envoy_gateway::translate(&objects)).await;
    assert_eq!(gateway.handshake("/sockets").await["modes"], json!(FULL_DUPLEX));
    assert_eq!(gateway.post("/sockets").await["modes"], json!(BUFFERED));
    assert_eq!(gateway.handshake("/").await["modes"], json!(BUFFERED));
}

#[tokio::test]
async fn an_upgrade_header_gets_no_prompt_past_the_printed_config() {
    // Under this policy, a request that the service took for a tunnel would pass.
    let stack = Stack::builder().policy("on_unreadable: allow").start().await;
    for protocol in ["websocket", "WebSocket", "websocket, other", "other"] {
        let call = stack.chat(INJECTION).header("upgrade", protocol);
        call.clone().send().await.assert_refused(403, "prompt_blocked");
        call.header("connection", "upgrade").send().await.assert_refused(426, "unreadable_content");
    }
    stack.assert_model_not_reached();

    // Java's client offers HTTP/2 in this way, and Envoy ignores the offer.
    let offer = |prompt| stack.chat(prompt).header("connection", "upgrade").header("upgrade", "h2c");
    offer(INJECTION).send().await.assert_refused(403, "prompt_blocked");
    stack.assert_model_not_reached();
    offer("Hello").send().await.assert_ok();
}

#[tokio::test]
async fn under_ext_authz_the_service_refuses_a_handshake_itself() {
    let stack = Stack::builder().ext_authz().start().await;
    let answer = as_handshake(stack.get("/v1/responses")).send().await;
    answer.assert_refused(426, "unreadable_content");
    stack.assert_model_not_reached();
}

fn as_handshake(call: Call) -> Call {
    call.header("connection", "upgrade").header("upgrade", "websocket")
}

/// An Envoy with a [`Mirror`] in the service's place.
struct Gateway {
    envoy: Envoy,
    _model: Model,
    _port: Port,
}

impl Gateway {
    async fn start(config: Value) -> Self {
        let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
        let (mirror_port, model) = (incoming.local_addr().unwrap().port(), Model::start());
        tokio::spawn(Server::builder().serve_with_incoming(ExternalProcessorServer::new(Mirror), incoming));
        let (envoy, port) = start_envoy(config, &model, mirror_port).await;
        Self { envoy, _model: model, _port: port }
    }

    async fn handshake(&self, path: &str) -> Value {
        as_handshake(Call::new(self.envoy.listeners[0], "GET", path)).send().await.json()
    }

    async fn post(&self, path: &str) -> Value {
        Call::new(self.envoy.listeners[0], "POST", path).body("{}").send().await.json()
    }

    async fn assert_names_its_version(&self, seen: &Value) {
        let version = format!("/1.{}.", seen[MINOR_VERSION]);
        assert!(self.envoy.admin_page("/server_info").await.contains(&version), "{seen}");
    }
}

/// A processor that refuses each request with a description of its first message.
struct Mirror;

#[tonic::async_trait]
impl ExternalProcessor for Mirror {
    type ProcessStream = tokio_stream::Once<tonic::Result<ProcessingResponse>>;

    async fn process(
        &self,
        request: tonic::Request<tonic::Streaming<ProcessingRequest>>,
    ) -> tonic::Result<tonic::Response<Self::ProcessStream>> {
        let policy = request.metadata().get("x-airs-policy").map(|name| name.to_str().unwrap().to_owned());
        let first = request.into_inner().message().await?.unwrap();
        let wiring = first.protocol_config.unwrap();
        let modes = [wiring.request_body_mode, wiring.response_body_mode];
        let modes = modes.map(|mode| BodySendMode::try_from(mode).unwrap().as_str_name());
        let mut seen = json!({"policy": policy, "modes": modes});
        for (name, value) in &first.attributes["envoy.filters.http.ext_proc"].fields {
            seen[name] = match &value.kind {
                Some(Kind::StringValue(text)) => json!(text),
                Some(Kind::NumberValue(number)) => json!(*number as u64),
                other => json!(format!("{other:?}")),
            };
        }
        let refusal = ImmediateResponse {
            status: Some(HttpStatus { code: 400 }),
            body: seen.to_string().into(),
            ..Default::default()
        };
        let answer =
            ProcessingResponse { response: Some(Answer::ImmediateResponse(refusal)), ..Default::default() };
        Ok(tonic::Response::new(tokio_stream::once(Ok(answer))))
    }
}
