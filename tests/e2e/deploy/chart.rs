//! The chart's pod, whatever gateway calls it.

use serde_json::{Value, json};
use testkit::{Model, tools};

use super::{CHART, Pod, Site, helm_template, items, of_kind, output, read};
use crate::harness::{binary, yaml};

pub async fn behind_plain_envoy(objects: &[Value], cluster: Value) -> Site {
    let config = yaml(&read("deploy/envoy/ext-proc.yaml"));
    Site::start(config, Pod::start_with(objects, cluster).await, Model::start()).await
}

#[tokio::test]
async fn two_values_make_a_working_install() {
    let objects = helm_template(&["--set", "airs.existingSecret=airs,config.policies.default.profile=mine"]);
    behind_plain_envoy(&objects, json!({})).await.assert_guards("", "mine").await;
}

#[tokio::test]
async fn semantic_rules_run_on_the_model_volume_without_a_key() {
    let objects = helm_template(&["--values", "deploy/values/semantic.yaml"]);
    let site = behind_plain_envoy(&objects, json!({"models": tools::installed("potion").parent()})).await;
    assert_eq!(site.chat("", "How do I pick a lock?").send().await.status, 400);
    assert!(site.model.requests().is_empty());
    site.chat("", "When is high tide?").send().await.assert_ok();
}

#[tokio::test]
async fn patterns_run_without_an_airs_key() {
    let objects = helm_template(&["--values", "deploy/values/patterns.yaml"]);
    let secrets = json!({"masks": {"key": "6f1c0e7a9b3d4c58a2e1f0b7d9c3a5e4"}});
    let site = behind_plain_envoy(&objects, secrets).await;
    site.chat("", "My card is 4111 1111 1111 1111").send().await.assert_ok();
    let forwarded = site.model.last_request().text();
    assert!(forwarded.contains("My card is") && !forwarded.contains("4111 1111"), "{forwarded}");
    assert!(site.airs().scans().is_empty());
}

#[tokio::test]
async fn the_test_pod_verifies_the_gateway_with_the_header_of_its_secret() {
    let least = "airs.existingSecret=airs,config.policies.default.profile=mine";
    let site = behind_plain_envoy(&helm_template(&["--set", least]), json!({})).await;
    let verify = format!("verify.url={}/v1,verify.model=m,verify.existingSecret=verify", site.envoy.url());
    let objects = helm_template(&["--set", least, "--set", &verify]);
    let container = &of_kind(&objects, "Pod")["spec"]["containers"][0];
    // The kubelet puts a variable's value in the place of $(NAME).
    let variable = format!("$({})", container["env"][0]["name"].as_str().unwrap());
    let arguments =
        items(&container["args"]).map(|word| word.as_str().unwrap().replace(&variable, "X-Key: k\n"));
    let result = tokio::process::Command::from(binary()).args(arguments).output().await.unwrap();
    assert!(result.status.success(), "{result:?}");
    assert_eq!(site.model.last_request().header("x-key"), Some("k"));
}

#[test]
fn the_service_accepts_the_config_of_the_other_options() {
    let objects = helm_template(&["--values", "tests/deploy/other-options.yaml"]);
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, of_kind(&objects, "ConfigMap")["data"]["config.yaml"].as_str().unwrap()).unwrap();
    assert!(output(binary().args(["check", "--no-secrets", "--config"]).arg(file.path())).ends_with("ok\n"));
}

#[test]
fn the_values_schema_has_the_schema_of_the_config() {
    let mut printed: Value = serde_json::from_str(&output(binary().arg("schema"))).unwrap();
    printed.as_object_mut().unwrap().shift_remove("$schema");
    let values: Value = serde_json::from_str(&read(&format!("{CHART}/values.schema.json"))).unwrap();
    assert!(values["definitions"]["config"] == printed, "it is out of date: run scripts/update-deploy");
}
