"""The alerts and the dashboard. tests/e2e/deploy checks that the service has their metrics."""

import json
import re

import yaml
from manifests import CHART, ROOT, only, render, run, settings

ALERTS = CHART / "files/alerts.yaml"
ALERT_TESTS = ROOT / "tests/deploy/alert-tests.yaml"


def check_rules(rules):
    run("promtool", "check", "rules", "--lint-fatal", "/dev/stdin", stdin=yaml.safe_dump(rules))


def test_alerts_fire_when_they_should():
    run("promtool", "test", "rules", ALERT_TESTS)


def test_each_alert_has_a_test():
    assert set(re.findall(r"alert: (\w+)", ALERTS.read_text())) == set(
        re.findall(r'alertname="(\w+)"', ALERT_TESTS.read_text())
    )


def test_the_rendered_alerts_look_at_their_release_alone():
    rules = only(render(*settings("alerts.enabled=true", "fullnameOverride=guard")), "PrometheusRule")["spec"]
    check_rules(rules)
    for rule in rules["groups"][0]["rules"]:
        selectors = re.findall(r"\b(?:up|airs_extproc_\w+)\b(\{[^}]*\})?", rule["expr"])
        assert selectors
        assert all(selector.startswith('{namespace="airs", job="guard"') for selector in selectors)


def test_the_queries_of_the_rendered_dashboard_parse():
    objects = render(*settings("dashboard.enabled=true"))
    (holder,) = (item for item in objects if "grafana_dashboard" in item["metadata"]["labels"])
    panels = json.loads(holder["data"]["airs-extproc.json"])["panels"]
    queries = [re.sub(r"\$__\w+", "5m", target["expr"]) for panel in panels for target in panel["targets"]]
    assert queries
    rules = [{"record": f"query_{number}", "expr": query} for number, query in enumerate(queries)]
    check_rules({"groups": [{"name": "dashboard", "rules": rules}]})
