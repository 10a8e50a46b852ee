"""Every variant of the chart, and every other file under deploy/, passes its linter or schema."""

import pytest
import yaml
from cloudcoil.models.istio.security.v1 import AuthorizationPolicy
from cloudcoil.models.prometheus_operator.v1 import PrometheusRule, ServiceMonitor
from manifests import (
    CHART,
    DEPLOY,
    LEAST,
    ROOT,
    assert_fits,
    attempt,
    crd_faults,
    only,
    parse,
    render,
    run,
    settings,
)

VARIANTS = {
    "least": LEAST,
    "ext-authz": ["--values", DEPLOY / "istio-ext-authz/values.yaml"],
    "other-options": ["--values", ROOT / "tests/deploy/other-options.yaml"],
} | {path.stem: ["--values", path] for path in sorted(DEPLOY.glob("values/*.yaml"))}

BUILT_IN_GROUPS = {"v1", "apps", "policy", "autoscaling", "networking.k8s.io"}
CRDS = {
    "EnvoyFilter": "envoyfilters.networking.istio.io.yaml",
    "EnvoyExtensionPolicy": "envoyextensionpolicies.gateway.envoyproxy.io.yaml",
}
MODELS = {"ServiceMonitor": ServiceMonitor, "PrometheusRule": PrometheusRule}
WITHOUT_SCHEMA = {"ClientTrafficPolicy", "BackendTrafficPolicy", "BackendTLSPolicy", "ReferenceGrant"}


@pytest.fixture(scope="module")
def rendered():
    return [item for arguments in VARIANTS.values() for item in render(*arguments)]


def is_built_in(item):
    return item["apiVersion"].split("/")[0] in BUILT_IN_GROUPS


def validate(objects, version, folder):
    (folder / "objects.yaml").write_text(yaml.safe_dump_all(objects))
    return attempt("kubernetes-validate", "--strict", "--quiet", "-k", version, folder / "objects.yaml")


@pytest.mark.parametrize("variant", VARIANTS)
def test_helm_lint(variant):
    run("helm", "lint", "--strict", CHART, *VARIANTS[variant])


@pytest.mark.parametrize("version", ["1.29", "1.37"])
def test_built_in_kinds(rendered, version, tmp_path):
    objects = [*filter(is_built_in, rendered), *parse(run("kubectl", "kustomize", DEPLOY / "sidecar"))]
    distinct = {repr(item): item for item in objects}.values()
    result = validate(distinct, version, tmp_path)
    assert (result.returncode, result.stdout) == (0, ""), result.stderr


def test_a_misspelt_key_of_a_built_in_kind_is_caught(tmp_path):
    deployment = only(render(*settings("securityContext.readOnlyRootFileSystem=true")), "Deployment")
    result = validate([deployment], "1.37", tmp_path)
    assert result.returncode != 0
    assert "readOnlyRootFileSystem" in result.stdout


@pytest.mark.parametrize("kind", CRDS)
def test_custom_resources_fit_their_crd(rendered, kind):
    faults = [crd_faults(item, CRDS[kind]) for item in rendered if item["kind"] == kind]
    assert faults
    assert not any(faults), faults


@pytest.mark.parametrize(
    ("change", "fault"),
    [({"messageTimeOut": "1s"}, "messageTimeOut"), ({"failOpen": True}, "FailOpen")],
)
def test_a_misspelt_key_and_a_broken_rule_of_a_crd_are_caught(change, fault):
    policy = only(render(*VARIANTS["envoy-gateway"]), "EnvoyExtensionPolicy")
    policy["spec"]["extProc"][0] |= change
    (found,) = crd_faults(policy, CRDS["EnvoyExtensionPolicy"])
    assert fault in found


@pytest.mark.parametrize("kind", MODELS)
def test_monitoring_resources_fit_their_model(kind):
    assert_fits(MODELS[kind], only(render(*VARIANTS["production"]), kind))


def test_no_kind_goes_unchecked_by_accident(rendered):
    assert {item["kind"] for item in rendered if not is_built_in(item)} == {*CRDS, *MODELS, *WITHOUT_SCHEMA}


def test_the_ext_authz_example_is_wired_to_the_chart():
    (policy,) = parse((DEPLOY / "istio-ext-authz/authorization-policy.yaml").read_text())
    (mesh,) = parse((DEPLOY / "istio-ext-authz/mesh-config.yaml").read_text())
    (provider,) = mesh["meshConfig"]["extensionProviders"]
    service = only(render(*VARIANTS["ext-authz"]), "Service")
    assert_fits(AuthorizationPolicy, policy)
    assert policy["spec"]["provider"]["name"] == provider["name"]
    assert provider["envoyExtAuthzGrpc"]["service"] == "{name}.{namespace}.svc.cluster.local".format(
        **service["metadata"]
    )
    assert provider["envoyExtAuthzGrpc"]["port"] == service["spec"]["ports"][0]["port"]


def test_dockerfile():
    run("hadolint", "--failure-threshold", "style", ROOT / "Dockerfile")


def test_compose_file():
    run("check-jsonschema", "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose/compose.yaml")


def test_workflows():
    run(
        "check-jsonschema",
        "--builtin-schema",
        "vendor.github-workflows",
        *ROOT.glob(".github/workflows/*.yaml"),
    )
