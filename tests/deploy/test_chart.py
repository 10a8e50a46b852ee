"""What the chart makes of its values, and which values it refuses."""

import tomllib

import pytest
import yaml
from manifests import CHART, DEPLOY, LEAST, ROOT, attempt, only, render, run, settings

ISTIO = ("istio.enabled=true", "istio.workloadSelector.istio=ingressgateway")
GATEWAY = ("envoyGateway.enabled=true", "envoyGateway.gateway=llm")
TLS = ("tls.enabled=true", "tls.existingSecret=tls")


def pod(*pairs):
    return only(render(*settings(*pairs)), "Deployment")["spec"]["template"]


def notes(*pairs):
    return run("helm", "install", "guard", CHART, "--dry-run=client", *settings(*pairs)).split("NOTES:")[1]


def test_the_least_install_is_complete_and_restricted():
    objects = render(*LEAST)
    kinds = {"ConfigMap", "Deployment", "PodDisruptionBudget", "Service", "ServiceAccount"}
    assert {item["kind"] for item in objects} == kinds
    template = only(objects, "Deployment")["spec"]["template"]
    (container,) = template["spec"]["containers"]
    assert template["spec"]["securityContext"]["runAsNonRoot"]
    assert not template["spec"]["automountServiceAccountToken"]
    assert container["securityContext"] == {
        "allowPrivilegeEscalation": False,
        "readOnlyRootFilesystem": True,
        "capabilities": {"drop": ["ALL"]},
    }
    service = only(objects, "Service")["spec"]
    assert service["selector"].items() <= template["metadata"]["labels"].items()
    assert [port["targetPort"] for port in service["ports"]] == [port["name"] for port in container["ports"]]


def test_the_chart_has_the_version_of_the_crate():
    version = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]["version"]
    chart = yaml.safe_load((CHART / "Chart.yaml").read_text())
    assert chart["version"] == chart["appVersion"] == version


@pytest.mark.parametrize(("drain", "seconds"), [("25s", 35), ("1m 30s", 100), ("1500ms", 12), ("1h", 3610)])
def test_the_grace_period_outlasts_the_drain(drain, seconds):
    assert pod(f"config.shutdown.drain={drain}")["spec"]["terminationGracePeriodSeconds"] == seconds


@pytest.mark.parametrize(
    ("setting", "requested", "limit"),
    [
        ("config.limits.total_held_bytes=512MiB", "1696Mi", "1696Mi"),
        ("config.policies.default.documents=skip", "1184Mi", "1184Mi"),
        ("config.limits.total_held_bytes=1.5 GiB", "3744Mi", "3744Mi"),
        ("resources.limits.memory=2G", "2G", "2G"),
        ("resources.requests.memory=256Mi", "256Mi", "1696Mi"),
        ("resources.requests.memory=2Gi", "2Gi", "2048Mi"),
    ],
)
def test_memory_fits_the_budget(setting, requested, limit):
    resources = pod(setting)["spec"]["containers"][0]["resources"]
    assert (resources["requests"]["memory"], resources["limits"]["memory"]) == (requested, limit)


def test_pods_roll_unless_they_can_reload_the_change():
    assert pod("config.policies.default.mode=monitor") == pod()
    assert pod("config.telemetry.audit_log=false") != pod()


def test_the_autoscaler_owns_the_replica_count():
    assert "replicas" not in only(render(*settings("autoscaling.enabled=true")), "Deployment")["spec"]


def test_envoy_gateway_follows_the_limits_of_the_config():
    objects = render(*settings(*GATEWAY, "config.airs.timeout=20s", "config.limits.request_bytes=8MB"))
    client = only(objects, "ClientTrafficPolicy")["spec"]
    assert only(objects, "EnvoyExtensionPolicy")["spec"]["extProc"][0]["messageTimeout"] == "40s"
    assert client["connection"]["bufferLimit"] == client["http2"]["initialStreamWindowSize"] == "8000000"


def test_envoy_gateway_policies_lie_beside_their_targets():
    objects = render("--values", DEPLOY / "values/envoy-gateway.yaml")
    for kind, namespace, targets in [
        ("EnvoyExtensionPolicy", "apps", ["public-chat", "internal-chat"]),
        ("BackendTrafficPolicy", "apps", ["public-chat", "internal-chat"]),
        ("ClientTrafficPolicy", "gateways", ["llm"]),
    ]:
        policy = only(objects, kind)
        assert policy["metadata"]["namespace"] == namespace
        assert [target["name"] for target in policy["spec"]["targetRefs"]] == targets
    grant = only(objects, "ReferenceGrant")
    assert (grant["metadata"]["namespace"], grant["spec"]["from"][0]["namespace"]) == ("airs", "apps")


def test_websocket_routes_get_a_policy_and_a_grant_of_their_own():
    objects = render("--values", DEPLOY / "values/envoy-gateway-websockets.yaml")
    policies = [item for item in objects if item["kind"] == "EnvoyExtensionPolicy"]
    places = {item["spec"]["targetRefs"][0]["name"]: item["metadata"]["namespace"] for item in policies}
    assert places == {"llm": "gateways", "sockets": "apps"}
    assert len({item["metadata"]["name"] for item in policies}) == 2
    assert [peer["namespace"] for peer in only(objects, "ReferenceGrant")["spec"]["from"]] == [
        "gateways",
        "apps",
    ]


def test_the_test_pod_is_no_endpoint_of_the_service():
    objects = render(*settings("verify.url=http://gateway/v1", "verify.model=m"))
    metadata = only(objects, "Pod")["metadata"]
    assert metadata["annotations"]["helm.sh/hook"] == "test"
    assert not only(objects, "Service")["spec"]["selector"].items() <= metadata["labels"].items()


def test_the_notes_say_when_http_routes_are_unsafe():
    assert "httpRoutes is unsafe" in notes(*GATEWAY, "envoyGateway.httpRoutes[0]=chat")
    assert "unsafe" not in notes(*GATEWAY)


def test_the_notes_warn_of_what_is_missing():
    warnings = ["NO TRAFFIC IS GUARDED", "exceed the AIRS quota", "monitor mode", "room to read documents"]
    bare = notes("config.policies.default.mode=monitor", "resources.limits.memory=1184Mi")
    wired = notes(*ISTIO, "redis.url=redis://redis")
    assert [warning for warning in warnings if warning in bare] == warnings
    assert [warning for warning in warnings if warning in wired] == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "set config.policies.default.profile"),
        (settings("airs.existingSecret="), "set airs.existingSecret"),
        (["--values", DEPLOY / "values/patterns.yaml", "--set", "masks.existingSecret="], "masks need a key"),
        (settings("replicas=3"), "'replicas' not allowed"),
        (settings("istio.enable=true"), "'enable' not allowed"),
        (settings("config.polices.a.profile=b"), "'polices' not allowed"),
        (settings("config.policies.default.profil=b"), "'profil' not allowed"),
        (settings("config.policies.default.mode=audit"), "/config/policies/default/mode"),
        (settings("config.listen.grpc=0.0.0.0:1"), "config.listen is set by the chart"),
        (settings("config.airs.api_key_file=/key"), "already set"),
        (settings("redis.url=redis://a", "redis.existingSecret=b"), "already set"),
        (settings("config.shutdown.drain=soon"), "not a duration"),
        (settings("config.limits.total_held_bytes=lots"), "not a size"),
        (settings("resources.limits.memory=512Mi"), "needs 1184Mi"),
        (settings("verify.url=http://gateway/v1"), "needs verify.model"),
        (settings("tls.enabled=true"), "needs tls.existingSecret"),
        (settings("tls.verifyClients=true"), "needs tls.enabled"),
        (settings("networkPolicy.enabled=true"), "needs networkPolicy.grpcFrom"),
        (settings("autoscaling.enabled=true", "autoscaling.minReplicas=11"), "above autoscaling.maxReplicas"),
        (settings("istio.enabled=true"), "needs istio.workloadSelector"),
        (settings(*ISTIO, *TLS), "does not go with tls.enabled"),
        (settings(*ISTIO, "istio.otherRoutes=skip"), "nothing would be guarded"),
        (settings(*ISTIO, "istio.routes[0].policy=default"), "/istio/routes/0"),
        (settings(*ISTIO, "istio.routes[0].name=a,istio.routes[0].policy=b"), "not in config.policies"),
        (settings("istio.routes[0].name=a,istio.routes[0].policy=default,istio.routes[0].skip=true"), "both"),
        (settings("istio.routes[0].name=a,istio.routes[0].websocket=true,istio.routes[0].skip=true"), "both"),
        (settings("envoyGateway.httpRoutes[0]=a,envoyGateway.websocketRoutes[0]=a"), "takes one policy"),
        (settings("masks.existingSecret=a", "config.masks_key_file=/key"), "already set"),
        (settings("envoyGateway.enabled=true"), "needs envoyGateway.gateway"),
        (settings(*GATEWAY, *TLS), "needs envoyGateway.caConfigMap"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_values_are_refused(arguments, message):
    result = attempt("helm", "template", CHART, *arguments)
    assert result.returncode != 0
    assert message in result.stderr
