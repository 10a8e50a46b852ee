//! The alerts and the dashboard ask only for series that the service has.

use serde_json::json;
use testkit::{Fault, eventually};

use super::chart::behind_plain_envoy;
use super::{CHART, helm_template, items, read};
use crate::harness::yaml;

/// Prometheus adds these.
const TARGET_LABELS: [&str; 2] = ["namespace", "job"];

#[tokio::test]
async fn every_query_finds_series() {
    let values = "airs.existingSecret=airs,config.airs.retries=0,\
        config.policies.default.profile=mine,config.policies.open.profile=mine,\
        config.policies.open.on_scanner_error=allow,config.routes[0].path_prefix=/open,config.routes[0].policy=open";
    let site = behind_plain_envoy(&helm_template(&["--set", values]), json!({})).await;
    // A series with labels exists only once something has counted in it.
    site.assert_guards("", "mine").await;
    site.airs().set_profile("mine", testkit::airs::Profile::MaskAllow);
    site.chat("", &format!("My card is {}", testkit::PII)).send().await.assert_ok();
    site.airs().fail(Fault::Status(401));
    site.chat("", "Good day").send().await.assert_refused(503, "scanner_rejected");
    site.airs().fail(Fault::Status(500));
    site.chat("", "Hello").send().await.assert_refused(503, "scanner_unavailable");
    site.chat("/open", "Hello").send().await.assert_ok();
    let all_counted = async || {
        let page = site.pod.metrics().await;
        page.contains("airs_extproc_open_exchanges 0\n").then_some(page)
    };
    let page = eventually("the exchanges to end", all_counted).await;

    let (alerts, dashboard) = (
        yaml(&read(&format!("{CHART}/files/alerts.yaml"))),
        yaml(&read(&format!("{CHART}/files/dashboard.json"))),
    );
    let queries = items(&alerts["groups"][0]["rules"])
        .chain(items(&dashboard["panels"]).flat_map(|panel| items(&panel["targets"])))
        .chain(items(&dashboard["templating"]["list"]))
        .filter_map(|item| item["expr"].as_str().or(item["query"].as_str()));
    let mut checked = 0;
    for query in queries {
        for selector in query.split("airs_extproc_").skip(1) {
            assert!(
                page.lines().any(|series| answers(series, selector, query)),
                "nothing for {query} in {page}"
            );
            checked += 1;
        }
    }
    assert!(checked > 30, "only {checked} selectors were found");
}

/// Whether a line of /metrics fits the selector, which starts after the prefix, and has the query's `by` labels.
fn answers(series: &str, selector: &str, query: &str) -> bool {
    let (name, rest) = selector.split_at(selector.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap());
    let Some(labels) = series.strip_prefix(&format!("airs_extproc_{name}")) else { return false };
    let has = |text: &str| labels.contains(&format!("{{{text}")) || labels.contains(&format!(",{text}"));

    let matchers = rest.strip_prefix('{').map_or("", |rest| rest.split('}').next().unwrap());
    let matches =
        matchers.split(',').filter_map(|matcher| matcher.trim().split_once('=')).all(|(label, values)| {
            let mut values = values.trim_matches(['~', '"']).split('|');
            TARGET_LABELS.contains(&label) || values.any(|value| has(&format!("{label}=\"{value}\"")))
        });
    let mut groups =
        query.split(" by (").skip(1).flat_map(|rest| rest.split(')').next().unwrap().split(", "));
    labels.starts_with(['{', ' '])
        && matches
        && groups.all(|label| TARGET_LABELS.contains(&label) || has(&format!("{label}=")))
}
