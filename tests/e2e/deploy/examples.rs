//! The sidecar deployment, the Compose file and the plain Envoy configs.

use serde_json::{Value, json};
use testkit::{Certificates, Model};

use super::{Pod, Site, helm_template, objects, of_kind, output, read};
use crate::harness::{binary, find, yaml};

#[test]
fn each_envoy_config_is_what_its_command_prints() {
    for name in ["envoy/ext-proc", "envoy/ext-authz", "sidecar/envoy", "compose/envoy"] {
        let text = read(&format!("deploy/{name}.yaml"));
        let (command, config) = text.split_once('\n').unwrap();
        let arguments = command.strip_prefix("# airs-extproc ").unwrap().split(' ');
        assert!(
            output(binary().args(arguments)) == config,
            "{name} is out of date: run scripts/update-deploy"
        );
    }
}

#[tokio::test]
async fn the_sidecars_guard_calls_to_a_provider_over_tls() {
    let objects = objects("kubectl", &["kustomize", "deploy/sidecar"]);
    let file = |name: &str| yaml(objects.iter().find_map(|object| object["data"][name].as_str()).unwrap());
    let mut envoy = file("envoy.yaml");
    let app = &of_kind(&objects, "Deployment")["spec"]["template"]["spec"]["containers"][0];
    assert_eq!(app["env"][0]["value"], format!("http://{}/v1", address(&mut envoy, "listeners", 0)));
    assert_eq!(file("config.yaml")["listen"]["grpc"], address(&mut envoy, "clusters", 1));

    let site = with_stand_in_provider(envoy, Pod::start(&objects).await).await;
    site.assert_guards("", "my-profile").await;
    assert_eq!(site.model.last_request().header("host"), Some("api.openai.com"));
}

#[tokio::test]
async fn the_configs_of_the_compose_file_guard_traffic() {
    let compose = yaml(&read("deploy/compose/compose.yaml"));
    let mut envoy = yaml(&read("deploy/compose/envoy.yaml"));
    let config = read("deploy/compose/airs-extproc.yaml");
    let grpc = yaml(&config)["listen"]["grpc"].as_str().unwrap().replace("0.0.0.0", "airs-extproc");
    assert_eq!(address(&mut envoy, "clusters", 1), grpc);

    // The Compose service as a pod, with the image's default command.
    let mounted =
        compose["services"]["airs-extproc"]["volumes"][0].as_str().unwrap().split(':').nth(1).unwrap();
    let (folder, name) = mounted.rsplit_once('/').unwrap();
    let container = json!({
        "name": "airs-extproc",
        "args": yaml(read("Dockerfile").lines().find_map(|line| line.strip_prefix("CMD ")).unwrap()),
        "env": [{"name": "PANW_AI_SEC_API_KEY", "valueFrom": {"secretKeyRef": {"name": "airs", "key": "api-key"}}}],
        "volumeMounts": [{"name": "config", "mountPath": folder}],
        "ports": [{"name": "admin", "containerPort": 9090}],
        "readinessProbe": {"httpGet": {"path": "/readyz", "port": "admin"}},
    });
    let spec =
        json!({"containers": [container], "volumes": [{"name": "config", "configMap": {"name": "config"}}]});
    let objects = [
        json!({"kind": "Deployment", "spec": {"template": {"spec": spec}}}),
        json!({"kind": "ConfigMap", "metadata": {"name": "config"}, "data": {name: config}}),
    ];
    with_stand_in_provider(envoy, Pod::start(&objects).await).await.assert_guards("", "my-profile").await;
}

#[tokio::test]
async fn the_plain_ext_authz_config_guards_prompts() {
    let pod = Pod::start(&helm_template(&["--values", "deploy/istio-ext-authz/values.yaml"])).await;
    let site = Site::start(yaml(&read("deploy/envoy/ext-authz.yaml")), pod, Model::start()).await;
    site.assert_guards_prompts("", "my-profile").await;
}

/// The sample model, on loopback, with a certificate for the provider's name.
async fn with_stand_in_provider(mut envoy: Value, pod: Pod) -> Site {
    let certificates = Certificates::for_names(&["api.openai.com"]);
    find(&mut envoy, "trusted_ca")["trusted_ca"] = json!({"filename": certificates.ca_file});
    Site::start(envoy, pod, Model::start_tls(&certificates)).await
}

fn address(envoy: &mut Value, list: &str, index: usize) -> String {
    let socket = find(&mut envoy["static_resources"][list][index], "port_value");
    format!("{}:{}", socket["address"].as_str().unwrap(), socket["port_value"])
}
