//! The chart's pod, whatever gateway calls it.

use serde_json::{Value, json};
use testkit::{Model, tools};

use super::{CHART, Pod, Site, helm_template, of_kind, output, read};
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
