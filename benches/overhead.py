"""What a guard itself costs: a 1 KB exchange with mocks that answer at once."""

import re
import subprocess
import tempfile
import time
from statistics import median, quantiles

from .gateways import (
    CHAT_PATH,
    HEADERS,
    PEER_ENVIRONMENT,
    PEERS,
    Gateway,
    Mocks,
    chat_body,
    message,
)
from .processes import require
from .report import Report

THROUGHPUT = "Exchanges a second"
GUARD_CPU = "Guard's CPU per exchange, ms"
ENVOY_CPU = "Envoy's CPU per exchange, ms"
MEDIAN = "Median time at low load, ms"

BODY = chat_body([message("user", "Hello.", 1000)])
MOCK_FLAGS = ("--reply-characters", "200")
CONNECTIONS = 16
ROUNDS = 5
ROUND_SECONDS = 4
LATENCY_SAMPLES = 1000


def throughput(mocks: Mocks, gateways: list[Gateway], report: Report) -> None:
    rounds: dict[Gateway, list[dict[str, float]]] = {gateway: [] for gateway in gateways}
    with mocks.running(*MOCK_FLAGS):
        rates = {gateway: _warm_up(mocks, gateway) for gateway in gateways}
        # The gateways take turns, so that a disturbance on the machine hits all of them.
        for _ in range(ROUNDS):
            for gateway in gateways:
                rounds[gateway].append(_load(mocks, gateway, rates[gateway] * ROUND_SECONDS))
    for gateway, results in rounds.items():
        for figure in results[0]:
            report.add(figure, gateway.name, median(result[figure] for result in results))
        if gateway.guard:
            report.add("Guard's memory after that load, MB", gateway.name, gateway.guard.resident_mb())


def latency(mocks: Mocks, gateways: list[Gateway], report: Report) -> None:
    with mocks.running(*MOCK_FLAGS):
        for gateway in gateways:
            connection = gateway.connect()
            times = []
            for _ in range(LATENCY_SAMPLES):
                time.sleep(0.005)
                began = time.perf_counter()
                gateway.chat(BODY, connection)
                times.append((time.perf_counter() - began) * 1000)
            _check_scans(mocks, gateway, LATENCY_SAMPLES)
            report.add(MEDIAN, gateway.name, median(times))
            report.add("99th percentile at low load, ms", gateway.name, quantiles(times, n=100)[98])


def _warm_up(mocks: Mocks, gateway: Gateway) -> float:
    """Returns roughly how many exchanges the gateway does in a second."""
    rate = _load(mocks, gateway, 4 * CONNECTIONS)[THROUGHPUT]
    return _load(mocks, gateway, rate)[THROUGHPUT]


def _load(mocks: Mocks, gateway: Gateway, about: float) -> dict[str, float]:
    exchanges = max(int(about), 4 * CONNECTIONS)
    processes = {GUARD_CPU: gateway.guard, ENVOY_CPU: gateway.envoy}
    before = {figure: (process, process.cpu_seconds()) for figure, process in processes.items() if process}
    with tempfile.NamedTemporaryFile(buffering=0) as body:
        body.write(BODY)
        command = [
            str(PEERS / "usr/bin/h2load"),
            "--h1",
            f"-n{exchanges}",
            f"-c{CONNECTIONS}",
            f"-d{body.name}",
        ]
        command += [f"-H{name}: {value}" for name, value in HEADERS.items()]
        url = f"http://{gateway.address}{CHAT_PATH}"
        output = subprocess.check_output([*command, url], env=PEER_ENVIRONMENT, text=True)
    require(f"status codes: {exchanges} 2xx" in output, f"{gateway.name} failed some requests:\n{output}")
    _check_scans(mocks, gateway, exchanges)
    figures = {THROUGHPUT: float(re.findall(r"([\d.]+) req/s", output)[0])}
    for figure, (process, seconds) in before.items():
        figures[figure] = (process.cpu_seconds() - seconds) * 1000 / exchanges
    return figures


def _check_scans(mocks: Mocks, gateway: Gateway, exchanges: int) -> None:
    """A guard that skipped its work would look fast."""
    scans, billed = mocks.take_counts()
    guarded = exchanges if gateway.guard else 0
    require(
        scans == 2 * guarded and billed >= 1190 * guarded,
        f"{gateway.name} sent {scans} scans of {billed} characters for {exchanges} exchanges",
    )
