//! The chart's Envoy Gateway policies, put into Envoy's own terms and run.

use std::fs;

use serde_json::{Value, json};
use testkit::{Certificates, Model, Redis};

use super::{Pod, Site, bare_gateway, helm_template, insert_filter, of_kind, route, tls_socket};
use crate::harness::{find, merge};

#[tokio::test]
async fn each_http_route_gets_its_policy() {
    let objects = helm_template(&["--values", "deploy/values/envoy-gateway.yaml"]);
    let site = Site::start(translate(&objects), Pod::start(&objects).await, Model::start()).await;
    site.assert_guards("", "public-chat").await;
    site.assert_guards("/internal", "internal-tools").await;
    site.assert_takes_large_requests().await;
}

#[tokio::test]
async fn the_production_values_run_with_tls_and_redis() {
    let objects = helm_template(&["--values", "deploy/values/production.yaml"]);
    // The name that values.yaml asks for.
    let certificates = Certificates::for_names(&["airs-extproc.airs.svc"]);
    let [certificate, key] =
        [&certificates.cert_file, &certificates.key_file].map(|file| fs::read_to_string(file).unwrap());
    let redis = Redis::start().await;
    let secrets =
        json!({"airs-tls": {"tls.crt": certificate, "tls.key": key}, "airs-redis": {"url": redis.url()}});

    let mut config = translate(&objects);
    let name = &of_kind(&objects, "BackendTLSPolicy")["spec"]["validation"]["hostname"];
    config["static_resources"]["clusters"][1]["transport_socket"] = tls_socket(name, &certificates.ca_file);
    let site = Site::start(config, Pod::start_with(&objects, secrets).await, Model::start()).await;
    site.assert_guards("", "my-profile").await;

    let mut connection = redis::Client::open(redis.url()).unwrap().get_connection().unwrap();
    let has_keys = || redis::cmd("DBSIZE").query::<u64>(&mut connection).unwrap() > 0;
    testkit::wait_until("the service to write to Redis", has_keys).await;
}

fn translate(objects: &[Value]) -> Value {
    let routes = [
        route("httproute/apps/internal-chat/rule/0/match/0/*", "/internal"),
        route("httproute/apps/public-chat/rule/0/match/0/*", "/"),
    ];
    let cluster = "envoyextensionpolicy/apps/airs-extproc/extproc/0";
    let mut config = bare_gateway(cluster, json!([{"name": "llm", "domains": ["*"], "routes": routes}]));

    let policy = &of_kind(objects, "EnvoyExtensionPolicy")["spec"]["extProc"][0];
    let (request, response) = (&policy["processingMode"]["request"], &policy["processingMode"]["response"]);
    assert_eq!([&request["body"], &response["body"]], ["Buffered", "FullDuplexStreamed"]);
    let filter = json!({"name": "envoy.filters.http.ext_proc/0", "typed_config": {
        "@type": "type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor",
        "grpc_service": {"envoy_grpc": {"cluster_name": cluster, "authority": "airs-extproc.airs:50051"}, "timeout": "10s"},
        "failure_mode_allow": policy["failOpen"],
        "message_timeout": policy["messageTimeout"],
        "processing_mode": {
            "request_body_mode": "BUFFERED",
            "response_body_mode": "FULL_DUPLEX_STREAMED",
            "response_trailer_mode": "SEND",
        },
        "request_attributes": request["attributes"],
        "response_attributes": response["attributes"],
        "metadata_options": {
            "forwarding_namespaces": {"untyped": policy["metadata"]["accessibleNamespaces"]},
            "receiving_namespaces": {"untyped": policy["metadata"]["writableNamespaces"]},
        },
    }});
    insert_filter(&mut config, filter);

    let client = &of_kind(objects, "ClientTrafficPolicy")["spec"];
    let buffer = json!({"per_connection_buffer_limit_bytes": client["connection"]["bufferLimit"]});
    let window = json!({"initial_stream_window_size": client["http2"]["initialStreamWindowSize"]});
    merge(find(&mut config, "filter_chains"), buffer);
    merge(&mut find(&mut config, "http_filters")["http2_protocol_options"], window);
    config
}
