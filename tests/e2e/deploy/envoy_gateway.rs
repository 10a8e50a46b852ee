//! The chart's Envoy Gateway policies, put into Envoy's own terms and run.

use std::fs;

use serde_json::{Value, json};
use testkit::{Certificates, Model, Redis};

use super::{
    Pod, Site, bare_gateway, helm_template, insert_filter, items, of_kind, route, tls_socket, websocket_route,
};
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

/// Envoy Gateway adds a filter for each policy. Each is off, but on the routes to which its policy applies.
pub fn translate(objects: &[Value]) -> Value {
    let cluster = "envoyextensionpolicy/apps/airs-extproc/extproc/0";
    let policies: Vec<_> = objects.iter().filter(|object| object["kind"] == "EnvoyExtensionPolicy").collect();
    let policy_on = |name: &str| {
        policies
            .iter()
            .find(|policy| items(&policy["spec"]["targetRefs"]).any(|target| target["name"] == name))
    };
    let mut routes = [
        websocket_route("sockets", "/sockets"),
        route("internal-chat", "/internal"),
        route("public-chat", "/"),
    ];
    for route in &mut routes {
        let name = route["name"].as_str().unwrap().to_owned();
        route["name"] = format!("httproute/apps/{name}/rule/0/match/0/*").into();
        // A route's own policy replaces the Gateway's.
        if let Some(policy) = policy_on(&name).or(policy_on("llm")) {
            let on = json!({"@type": "type.googleapis.com/envoy.config.route.v3.FilterConfig", "config": {}});
            route["typed_per_filter_config"][policy["metadata"]["name"].as_str().unwrap()] = on;
        }
    }
    let mut config = bare_gateway(cluster, json!([{"name": "llm", "domains": ["*"], "routes": routes}]));
    for policy in policies {
        insert_filter(&mut config, filter(policy, cluster));
    }

    let client = &of_kind(objects, "ClientTrafficPolicy")["spec"];
    let buffer = json!({"per_connection_buffer_limit_bytes": client["connection"]["bufferLimit"]});
    let window = json!({"initial_stream_window_size": client["http2"]["initialStreamWindowSize"]});
    merge(find(&mut config, "filter_chains"), buffer);
    merge(&mut find(&mut config, "http_filters")["http2_protocol_options"], window);
    config
}

fn filter(policy: &Value, cluster: &str) -> Value {
    let settings = &policy["spec"]["extProc"][0];
    let mut modes = json!({});
    for side in ["request", "response"] {
        let (body, trailers) = match settings["processingMode"][side]["body"].as_str().unwrap() {
            "Buffered" => ("BUFFERED", "SKIP"),
            "FullDuplexStreamed" => ("FULL_DUPLEX_STREAMED", "SEND"),
            other => panic!("this test can't translate {other}"),
        };
        modes[format!("{side}_body_mode")] = body.into();
        modes[format!("{side}_trailer_mode")] = trailers.into();
    }
    json!({"name": policy["metadata"]["name"], "disabled": true, "typed_config": {
        "@type": "type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor",
        "grpc_service": {"envoy_grpc": {"cluster_name": cluster, "authority": "airs-extproc.airs:50051"}, "timeout": "10s"},
        "failure_mode_allow": settings["failOpen"],
        "message_timeout": settings["messageTimeout"],
        "processing_mode": modes,
        "request_attributes": settings["processingMode"]["request"]["attributes"],
        "response_attributes": settings["processingMode"]["response"]["attributes"],
        "metadata_options": {
            "forwarding_namespaces": {"untyped": settings["metadata"]["accessibleNamespaces"]},
            "receiving_namespaces": {"untyped": settings["metadata"]["writableNamespaces"]},
        },
    }})
}
