//! The chart's EnvoyFilter, applied to a real Envoy the way that Istio documents it.

use serde_json::{Value, json};
use testkit::{Call, Model};

use super::{Pod, Site, bare_gateway, helm_template, insert_filter, items, of_kind, read, route};
use crate::harness::{find, merge, yaml};

#[tokio::test]
async fn a_gateway_is_guarded_with_a_policy_per_route() {
    let routes = [route("internal-chat", "/internal"), route("uploads", "/uploads"), route("other", "/")];
    let hosts = json!([{"name": "*:80", "domains": ["*"], "routes": routes}]);
    let mut site = mesh("deploy/values/istio-gateway.yaml", "GATEWAY", hosts).await;

    site.assert_guards("", "public-chat").await;
    site.assert_guards("/internal", "internal-tools").await;
    site.assert_leaves_alone("/uploads").await;
    site.assert_takes_large_requests().await;

    // Istio allows upgrades on every route, and this one is not wired for them.
    site.model.take_requests();
    for call in
        [Call::new(site.envoy.listeners[0], "GET", "/v1/responses"), site.chat("", testkit::INJECTION)]
    {
        let upgrade = call.header("connection", "upgrade").header("upgrade", "websocket");
        upgrade.send().await.assert_refused(426, "unreadable_content");
    }
    assert!(site.model.requests().is_empty());

    site.pod.process.kill();
    site.model.take_requests();
    assert_eq!(site.chat("", "Is anyone watching?").send().await.status, 500);
    assert!(site.model.requests().is_empty());
}

#[tokio::test]
async fn a_model_server_is_guarded_by_its_sidecar() {
    let hosts = json!([{"name": "inbound|http|8000", "domains": ["*"], "routes": [route("default", "/")]}]);
    let site = mesh("deploy/values/istio-model-server.yaml", "SIDECAR_INBOUND", hosts).await;
    site.assert_guards("", "my-profile").await;
    site.assert_takes_large_requests().await;
}

#[tokio::test]
async fn a_calling_app_is_guarded_on_the_listed_routes_alone() {
    let hosts = json!([
        {"name": "vllm.models.svc.cluster.local:8000", "domains": ["*"], "routes": [route("default", "/")]},
        {"name": "shop.apps.svc.cluster.local:8000", "domains": ["shop"], "routes": [route("default", "/")]},
    ]);
    let site = mesh("deploy/values/istio-calling-app.yaml", "SIDECAR_OUTBOUND", hosts).await;
    site.assert_guards("", "my-profile").await;

    site.airs().take_scans();
    site.chat("", testkit::INJECTION).header("host", "shop").send().await.assert_ok();
    assert!(site.airs().scans().is_empty());
}

/// Sets a header that routes match on and has the route picked again, as Istio's JWT filter does with a claim.
const REROUTING_FILTER: &str = r#"
name: reroute
typed_config:
  "@type": type.googleapis.com/envoy.extensions.filters.http.lua.v3.Lua
  default_source_code:
    inline_string: |
      function envoy_on_request(request)
        if request:headers():get("x-plan") == "premium" then
          request:headers():replace("x-model", "large")
          request:clearRouteCache()
        end
      end
"#;

#[tokio::test]
async fn a_request_that_an_earlier_filter_moves_onto_a_listed_route_is_guarded() {
    let settings = "istio.otherRoutes=skip,istio.routes[0].name=llm,istio.routes[0].policy=internal";
    let objects = helm_template(&["--values", "deploy/values/istio-gateway.yaml", "--set", settings]);
    let mut listed = route("llm", "/");
    listed["match"]["headers"] = json!([{"name": "x-model", "string_match": {"exact": "large"}}]);
    // A request under /v1 first matches a route that is skipped, and one under /elsewhere matches none.
    let hosts = json!([{"name": "*:80", "domains": ["*"], "routes": [listed, route("other", "/v1")]}]);
    let mut config = patched(&objects, "GATEWAY", hosts);
    insert_filter(&mut config, yaml(REROUTING_FILTER));
    let site = Site::start(config, Pod::start(&objects).await, Model::start()).await;

    for prefix in ["", "/elsewhere"] {
        let moved = site.chat(prefix, testkit::INJECTION).header("x-plan", "premium");
        moved.send().await.assert_refused(403, "prompt_blocked");
    }
    assert!(site.model.requests().is_empty());
    assert_eq!(site.airs().scans()[0].profile(), Some("internal-tools"));
    site.assert_leaves_alone("").await;
}

#[tokio::test]
async fn the_extension_provider_guards_prompts() {
    let objects = helm_template(&["--values", "deploy/istio-ext-authz/values.yaml"]);
    let mesh_config = yaml(&read("deploy/istio-ext-authz/mesh-config.yaml"));
    let provider = &mesh_config["meshConfig"]["extensionProviders"][0]["envoyExtAuthzGrpc"];
    let host = provider["service"].as_str().unwrap();
    let cluster = format!("outbound|{}||{host}", provider["port"]);
    let filter = json!({"name": "envoy.filters.http.ext_authz", "typed_config": {
        "@type": "type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz",
        "grpc_service": {"envoy_grpc": {"cluster_name": cluster, "authority": host}, "timeout": provider["timeout"]},
        "failure_mode_allow": provider["failOpen"],
        "with_request_body": provider["includeRequestBodyInCheck"],
    }});
    let hosts = json!([{"name": "*:80", "domains": ["*"], "routes": [route("llm", "/")]}]);
    let mut config = bare_gateway(&cluster_name(&objects), hosts);
    insert_filter(&mut config, filter);

    let site = Site::start(config, Pod::start(&objects).await, Model::start()).await;
    site.assert_guards_prompts("", "my-profile").await;
    site.assert_takes_large_requests().await;
}

async fn mesh(values: &str, context: &str, virtual_hosts: Value) -> Site {
    let objects = helm_template(&["--values", values]);
    Site::start(patched(&objects, context, virtual_hosts), Pod::start(&objects).await, Model::start()).await
}

/// Envoy's config once the chart's EnvoyFilter applies.
pub fn patched(objects: &[Value], context: &str, virtual_hosts: Value) -> Value {
    let mut config = bare_gateway(&cluster_name(objects), virtual_hosts);
    for patch in items(&of_kind(objects, "EnvoyFilter")["spec"]["configPatches"]) {
        if patch["match"]["context"] == context {
            apply(patch, &mut config);
        }
    }
    config
}

/// What Istio calls the cluster of the Service's gRPC port.
fn cluster_name(objects: &[Value]) -> String {
    let service = of_kind(objects, "Service");
    let port = items(&service["spec"]["ports"]).find(|port| port["appProtocol"] == "grpc").unwrap();
    let [name, namespace] = ["name", "namespace"].map(|key| service["metadata"][key].as_str().unwrap());
    format!("outbound|{}||{name}.{namespace}.svc.cluster.local", port["port"])
}

fn apply(patch: &Value, config: &mut Value) {
    let value = patch["patch"]["value"].clone();
    let wanted_filter = &patch["match"]["listener"]["filterChain"]["filter"];
    match (patch["applyTo"].as_str().unwrap(), patch["patch"]["operation"].as_str().unwrap()) {
        ("LISTENER", "MERGE") => merge(find(config, "filter_chains"), value),
        ("NETWORK_FILTER", "MERGE") => {
            let filter = &mut find(config, "filters")["filters"][0];
            assert_eq!(filter["name"], wanted_filter["name"]);
            merge(filter, value);
        }
        ("HTTP_FILTER", "INSERT_BEFORE") => {
            let filter = &find(config, "filters")["filters"][0];
            assert_eq!(filter["name"], wanted_filter["name"]);
            assert_eq!(filter["typed_config"]["http_filters"][0]["name"], wanted_filter["subFilter"]["name"]);
            insert_filter(config, value);
        }
        ("HTTP_ROUTE", "MERGE") => {
            let wanted = &patch["match"]["routeConfiguration"]["vhost"];
            for host in matching(&mut find(config, "virtual_hosts")["virtual_hosts"], &wanted["name"]) {
                for route in matching(&mut host["routes"], &wanted["route"]["name"]) {
                    // Protobuf's merge replaces an entry of a map whole.
                    for (filter, settings) in value["typed_per_filter_config"].as_object().unwrap() {
                        route["typed_per_filter_config"][filter] = settings.clone();
                    }
                }
            }
        }
        other => panic!("this test can't apply {other:?}"),
    }
}

fn matching<'a>(list: &'a mut Value, name: &'a Value) -> impl Iterator<Item = &'a mut Value> {
    list.as_array_mut().unwrap().iter_mut().filter(move |item| name.is_null() || item["name"] == *name)
}
