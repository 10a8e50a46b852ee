"""The mocks, and the four gateways that are put in front of them."""

import json
import os
import secrets
import subprocess
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from http.client import HTTPConnection
from typing import Any

from .processes import RELEASE, ROOT, TOOLS, Process, free_address, require, serving

BARE, OURS, LUA, LITELLM = "Envoy alone", "Envoy + airs-extproc", "nginx + Lua", "LiteLLM"
CHAT_PATH = "/v1/chat/completions"
# LiteLLM wants a key of its own. The others ignore it.
KEY = f"sk-{secrets.token_hex(16)}"
HEADERS = {"content-type": "application/json", "authorization": f"Bearer {KEY}"}
PEERS = TOOLS / "peers"
LIBRARIES = PEERS / "usr/lib" / str(sysconfig.get_config_var("MULTIARCH"))
PEER_ENVIRONMENT = {"LD_LIBRARY_PATH": f"{LIBRARIES}:{PEERS / 'lib' / LIBRARIES.name}"}

Message = dict[str, Any]


class Mocks:
    """The AIRS emulator and the sample model. They keep their addresses from one scenario to the next."""

    def __init__(self) -> None:
        self.airs, self.model = free_address(), free_address()

    @contextmanager
    def running(self, *flags: str) -> Iterator[None]:
        addresses = ["--airs", self.airs, "--model", self.model]
        with serving(self.model, [RELEASE / "testkit", *addresses, "--key", KEY, *flags]):
            yield

    def take_counts(self) -> tuple[int, int]:
        """The scans that the emulator got and the characters that it billed, since the last call."""
        stats = json.loads(fetch(self.airs, "GET", "/stats"))
        fetch(self.airs, "DELETE", "/stats")
        return stats["scans"], stats["billed_characters"]

    def fill(self, template: str, **more: object) -> str:
        text = (ROOT / "benches" / template).read_text()
        for name, value in {"AIRS": self.airs, "MODEL": self.model, "KEY": KEY, **more}.items():
            text = text.replace(f"@{name}@", str(value))
        return text


@dataclass(frozen=True)
class Gateway:
    name: str
    address: str
    guard: Process | None = None
    envoy: Process | None = None
    admin: str = ""

    def connect(self) -> HTTPConnection:
        connection = HTTPConnection(self.address, timeout=120)
        connection.connect()
        return connection

    def chat(self, body: bytes, connection: HTTPConnection | None = None) -> bytes:
        connection = connection or self.connect()
        connection.request("POST", CHAT_PATH, body, HEADERS)
        response = connection.getresponse()
        reply = response.read()
        require(response.status == 200, f"{self.name} answered {response.status}: {reply[:300]!r}")
        return reply


def chat_body(messages: list[Message], stream: bool = False) -> bytes:
    return json.dumps({"model": "m", "messages": messages, "stream": stream}).encode()


def message(role: str, label: str, characters: int) -> Message:
    """Harmless text that its label makes unique."""
    sentence = " The keeper climbed the stairs, wiped the lens and wrote down the weather."
    return {"role": role, "content": (label + sentence * (characters // len(sentence) + 1))[:characters]}


def fetch(address: str, method: str, path: str) -> str:
    connection = HTTPConnection(address, timeout=60)
    connection.request(method, path)
    return connection.getresponse().read().decode()


@contextmanager
def bare_envoy(mocks: Mocks) -> Iterator[Gateway]:
    """The shipped Envoy config without its ext_proc filter."""
    address = free_address()
    config = _envoy_config(mocks, address)
    start = config.rindex("\n", 0, config.index("- name: airs.ext_proc"))
    end = config.rindex("\n", 0, config.index("- name: envoy.filters.http.router"))
    with _envoy(address, config[:start] + config[end:]) as envoy:
        yield Gateway(BARE, address, envoy=envoy)


@contextmanager
def ours(mocks: Mocks, policy: dict[str, Any] | None = None, scans_a_second: int = 0) -> Iterator[Gateway]:
    """Default settings, the audit log included, but by default no rate limit: the emulator has no quota."""
    address, grpc, admin = free_address(), free_address(), free_address()
    config = {
        "listen": {"grpc": grpc, "admin": admin},
        "airs": {"endpoint": f"http://{mocks.airs}", "requests_per_second": scans_a_second},
        "policies": {"default": {"profile": "block"} | (policy or {})},
    }
    # Every gateway here has one worker.
    command = [str(RELEASE / "airs-extproc"), "serve", "--config", "config.yaml", "--threads", "1"]
    with (
        serving(admin, command, json.dumps(config), {"PANW_AI_SEC_API_KEY": KEY}) as service,
        _envoy(address, _envoy_config(mocks, address, "--processor", grpc)) as envoy,
    ):
        yield Gateway(OURS, address, service, envoy, admin)


@contextmanager
def lua(mocks: Mocks) -> Iterator[Gateway]:
    address = free_address()
    config = mocks.fill("lua/nginx.conf", PEERS=PEERS, LIBRARIES=LIBRARIES, LISTEN=address)
    command = [str(PEERS / "usr/sbin/nginx"), "-p", ".", "-e", "stderr", "-c", "config.yaml"]
    with serving(address, command, config, PEER_ENVIRONMENT) as nginx:
        yield Gateway(LUA, address, nginx)


@contextmanager
def litellm(mocks: Mocks) -> Iterator[Gateway]:
    address = free_address()
    host, port = address.split(":")
    # Without these it downloads data files and reports home.
    local = [
        "MODEL_COST_MAP",
        "ANTHROPIC_BETA_HEADERS",
        "AUTOROUTER_PRESETS",
        "BLOG_POSTS",
        "POLICY_TEMPLATES",
    ]
    environment = {f"LITELLM_LOCAL_{name}": "True" for name in local} | {
        "LITELLM_TELEMETRY_DISABLED": "true",
        "LITELLM_MASTER_KEY": KEY,
        "LITELLM_MODE": "PRODUCTION",
        "LITELLM_LOG": "ERROR",
    }
    flags = ["--config", "config.yaml", "--host", host, "--port", port, "--num_workers", "1"]
    command = [str(TOOLS / "litellm/bin/litellm"), *flags]
    with serving(address, command, mocks.fill("litellm/config.yaml"), environment) as proxy:
        yield Gateway(LITELLM, address, proxy)


def _envoy_config(mocks: Mocks, address: str, *flags: str) -> str:
    command = [str(RELEASE / "airs-extproc"), "envoy-config", "--upstream", f"http://{mocks.model}"]
    return subprocess.check_output(
        [*command, "--listen", address, "--no-access-log", *flags], env={}, text=True
    )


@contextmanager
def _envoy(address: str, config: str) -> Iterator[Process]:
    flags = ["-c", "config.yaml", "--concurrency", "1", "--disable-hot-restart", "--log-level", "warn"]
    with serving(address, [os.environ["ENVOY_BIN"], *flags], config) as envoy:
        yield envoy
