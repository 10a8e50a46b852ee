//! The config's schema, reference and examples keep up with the code.

use std::fs;

use airs_extproc::config::{Config, Environment};
use serde_json::Value;
use tempfile::NamedTempFile;
use testkit::tools;

use super::manual::{blocks, pages, read};
use super::{run, text};
use crate::harness::{binary, yaml};

const SCHEMA: &str = "docs/config.schema.json";

/// The YAML blocks of the manual that have a section of the config at their top level, with their page.
fn examples() -> Vec<(String, String)> {
    let sections = yaml(&Config::json_schema())["properties"].take();
    let is_config = |block: &String| {
        block.lines().filter_map(|line| line.split_once(':')).any(|(key, _)| sections.get(key).is_some())
    };
    let mut examples = Vec::new();
    for page in pages() {
        examples
            .extend(blocks(&page, "yaml").into_iter().filter(is_config).map(|block| (page.clone(), block)));
    }
    assert!(examples.len() >= 5);
    examples
}

/// Each setting's dotted name. The names of policies and the items of lists add no segment.
fn settings(schema: &Value, place: &str, found: &mut Vec<String>) {
    let alternatives = schema["anyOf"].as_array().into_iter().flatten();
    for inner in [&schema["items"], &schema["additionalProperties"]].into_iter().chain(alternatives) {
        if inner.is_object() {
            settings(inner, place, found);
        }
    }
    for (key, inner) in schema["properties"].as_object().into_iter().flatten() {
        let (place, before) = (format!("{place}.{key}"), found.len());
        settings(inner, &place, found);
        if found.len() == before {
            found.push(place[1..].to_owned());
        }
    }
}

#[tokio::test]
async fn the_committed_schema_is_current() {
    let printed = text(&run(binary().arg("schema")).await.stdout);
    assert!(printed == read(SCHEMA), "{SCHEMA} is out of date: run scripts/update-deploy");
}

#[test]
fn every_setting_is_in_the_reference() {
    let (reference, mut names) = (read("docs/configuration.md"), Vec::new());
    settings(&yaml(&Config::json_schema()), "", &mut names);
    assert!(names.contains(&"policies.windows.tail".to_owned()));
    let short = |name: &str| {
        let sections = ["policies.semantic.prompt.", "policies.semantic.response.", "policies.", "routes."];
        sections.iter().find_map(|section| name.strip_prefix(section)).unwrap_or(name).to_owned()
    };
    names.retain(|name| !reference.contains(&format!("`{}`", short(name))));
    assert!(names.is_empty(), "docs/configuration.md lacks {names:?}");
}

#[test]
fn every_example_in_the_manual_passes_check() {
    for (page, mut example) in examples() {
        // An example may show one section alone.
        if yaml(&example).get("policies").is_none() {
            example += "policies: {default: {profile: example}}\n";
        }
        if let Err(faults) = Config::parse(&example, &Environment::default().without_secrets()) {
            panic!("{page}: {faults}\n{example}");
        }
    }
}

#[tokio::test]
async fn the_schema_takes_what_the_loader_takes() {
    let loose = "{routes: null, airs: {region: de, retries: '3'}, limits: {request_bytes: 1024},
                  policies: {default: {profile: 7, include_prompt: 'false', windows: null}}}";
    Config::parse(loose, &Environment::default().without_secrets()).unwrap();
    let merged = |example: &str| {
        let mut config: serde_yaml_ng::Value = serde_yaml_ng::from_str(example).unwrap();
        config.apply_merge().unwrap();
        serde_json::to_value(config).unwrap()
    };
    let good: Vec<_> = examples().iter().map(|(_, example)| merged(example)).chain([yaml(loose)]).collect();
    let bad = ["airs: {timout: 5s}", "airs: {retries: many}", "policies: {a: {mode: watch}}", "routes: [{}]"];
    let cases = NamedTempFile::new().unwrap();
    fs::write(&cases, serde_json::to_string(&(good, bad.map(yaml))).unwrap()).unwrap();
    let script = "
import json, sys, jsonschema
schema, (good, bad) = (json.load(open(path)) for path in sys.argv[1:])
jsonschema.Draft7Validator.check_schema(schema)
validator = jsonschema.Draft7Validator(schema)
for config in good:
    for error in validator.iter_errors(config):
        sys.exit(f'{error.json_path}: {error.message}')
for config in bad:
    assert not validator.is_valid(config), config
";
    let output =
        run(tools::python().args(["-c", script]).arg(tools::root().join(SCHEMA)).arg(cases.path())).await;
    assert!(output.status.success(), "{}", text(&output.stderr));
}
