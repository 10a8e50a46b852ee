"""Renders the chart and checks Kubernetes objects against their schemas."""

import json
import os
import subprocess
import sys
from pathlib import Path

import celpy
import jsonschema
import pytest
import yaml

ROOT = Path(__file__).resolve().parents[2]
DEPLOY = ROOT / "deploy"
CHART = DEPLOY / "helm/airs-extproc"
LEAST = ["--set", "airs.existingSecret=airs", "--set", "config.policies.default.profile=my-profile"]


def attempt(tool, *arguments, stdin=None):
    path = os.pathsep.join([str(ROOT / ".tools/bin"), str(Path(sys.executable).parent), os.environ["PATH"]])
    # With no kubeconfig, nothing here can reach a cluster.
    env = os.environ | {"PATH": path, "KUBECONFIG": os.devnull}
    return subprocess.run(
        [tool, *arguments], input=stdin, env=env, capture_output=True, text=True, check=False
    )


def run(tool, *arguments, stdin=None):
    result = attempt(tool, *arguments, stdin=stdin)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def render(*arguments):
    return parse(run("helm", "template", "airs-extproc", CHART, "--namespace", "airs", *arguments))


def settings(*pairs):
    """Helm's arguments for the least install, with these values on top."""
    return LEAST + [word for pair in pairs for word in ("--set", pair)]


def parse(text):
    return [document for document in yaml.load_all(text, UniqueKeyLoader) if document]


def only(objects, kind):
    (found,) = (item for item in objects if item["kind"] == kind)
    return found


def crd_faults(resource, crd_file):
    """What the API server would refuse or silently drop, CEL rules included."""
    if not (data := os.environ.get("EXTERNAL_TEST_DATA")):
        pytest.skip("EXTERNAL_TEST_DATA does not name a folder with crds/")
    crd = yaml.load((Path(data) / "crds" / crd_file).read_text(), yaml.CSafeLoader)["spec"]
    versions = {
        f"{crd['group']}/{version['name']}": version for version in crd["versions"] if version["served"]
    }
    schema = versions[resource["apiVersion"]]["schema"]["openAPIV3Schema"]["properties"]["spec"]
    faults = [
        error.message for error in jsonschema.Draft4Validator(closed(schema)).iter_errors(resource["spec"])
    ]
    return faults or list(broken_rules(schema, resource["spec"]))


def closed(schema):
    schema = dict(schema)
    if "properties" in schema:
        schema["properties"] = {key: closed(value) for key, value in schema["properties"].items()}
        schema.setdefault("additionalProperties", schema.get("x-kubernetes-preserve-unknown-fields", False))
    if "items" in schema:
        schema["items"] = closed(schema["items"])
    return schema


def broken_rules(schema, value):
    value = with_defaults(schema, value)
    for rule in schema.get("x-kubernetes-validations", []):
        cel = celpy.Environment()
        if not cel.program(cel.compile(rule["rule"])).evaluate({"self": celpy.json_to_cel(value)}):
            yield rule["message"]
    if isinstance(value, dict):
        for key, item in value.items():
            yield from broken_rules(schema.get("properties", {}).get(key, {}), item)
    elif isinstance(value, list):
        for item in value:
            yield from broken_rules(schema.get("items", {}), item)


def with_defaults(schema, value):
    if isinstance(value, list):
        return [with_defaults(schema.get("items", {}), item) for item in value]
    if not isinstance(value, dict):
        return value
    properties = schema.get("properties", {})
    defaults = {key: field["default"] for key, field in properties.items() if "default" in field}
    return defaults | {key: with_defaults(properties.get(key, {}), item) for key, item in value.items()}


def assert_fits(model, resource):
    """Checks a resource against a model made from its CRD. A key that the model drops is an unknown one."""
    parsed = model.model_validate(resource)
    assert json.loads(parsed.model_dump_json(by_alias=True, exclude_unset=True))["spec"] == resource["spec"]


class UniqueKeyLoader(yaml.CSafeLoader):
    """Refuses a repeated key, as the API server does."""

    def construct_mapping(self, node, deep=False):
        mapping = super().construct_mapping(node, deep)
        assert len(mapping) == len(node.value), f"a repeated key {node.start_mark}"
        return mapping
