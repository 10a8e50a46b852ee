"""The service's memory, and how its costs grow with the input. Each figure starts a fresh service."""

import time
from collections.abc import Callable
from statistics import median

from .gateways import CHAT_PATH, HEADERS, OURS, Gateway, Mocks, chat_body, fetch, message, ours
from .processes import require
from .report import Report

STREAMS = 2000
EVENTS_A_SECOND = 2
STREAM_SECONDS = 20
REPEATS = 9


def memory(mocks: Mocks, _: list[Gateway], report: Report) -> None:
    pace = (
        "--reply-characters",
        "8000",
        "--delta-characters",
        "40",
        "--pace-ms",
        str(1000 // EVENTS_A_SECOND),
    )
    with mocks.running("--latency-ms", "300", *pace), ours(mocks) as gateway:
        assert gateway.guard
        time.sleep(1)
        report.at_most("Memory when idle, MB", gateway.guard.resident_mb(), 20)

        connections = [gateway.connect() for _ in range(STREAMS)]
        for n, connection in enumerate(connections):
            connection.request("POST", CHAT_PATH, chat_body([message("user", f"{n}.", 1000)], True), HEADERS)
        responses = [connection.getresponse() for connection in connections]
        require(all(response.status == 200 for response in responses), "some streams were refused")
        assert gateway.envoy
        processes = {"Guard": gateway.guard, "Envoy": gateway.envoy}
        before = {name: process.cpu_seconds() for name, process in processes.items()}
        time.sleep(STREAM_SECONDS)
        events = STREAMS * EVENTS_A_SECOND * STREAM_SECONDS
        for name, process in processes.items():
            cpu = (process.cpu_seconds() - before[name]) * 1000 / events
            report.add(f"{name}'s CPU per streamed event, scans included, ms", OURS, cpu)
        still_open = f"airs_extproc_open_exchanges {STREAMS}\n" in fetch(gateway.admin, "GET", "/metrics")
        require(still_open and mocks.take_counts()[0] > 3 * STREAMS, "some streams ended or stalled")
        report.at_most(f"Peak memory with {STREAMS:,} open streams, MB", gateway.guard.peak_mb(), 200)


def scaling(mocks: Mocks, _: list[Gateway], report: Report) -> None:
    def body(characters: int, label: str) -> bytes:
        return chat_body([message("user", label, characters)])

    def history(characters: int, label: str) -> bytes:
        roles = ["user", "assistant"]
        return chat_body([message(roles[n % 2], f"{label} {n}.", 200) for n in range(characters // 200)])

    def stream(_: int, label: str) -> bytes:
        return chat_body([message("user", label, 100)], stream=True)

    for name, request, characters, sizes in [
        ("body", body, 2_000_000, ["2 MB", "20 MB"]),
        ("history", history, 400_000, ["2,000 messages", "20,000 messages"]),
        ("stream", stream, 40_000, ["5,000 events", "50,000 events"]),
    ]:
        costs = []
        for size, length in zip(sizes, [characters, 10 * characters], strict=True):
            with mocks.running("--reply-characters", str(length if request is stream else 200)):
                costs.append(_cost(mocks, request, length))
            report.add(f"A {name} of {size}: time, ms", OURS, costs[-1][0])
            report.add(f"A {name} of {size}: memory above idle, MB", OURS, costs[-1][1])
        for cost, small, large in zip(["time", "memory"], *costs, strict=True):
            report.at_most(f"Ten times the {name}: times the {cost}", large / small, 12)


def _cost(mocks: Mocks, request: Callable[[int, str], bytes], characters: int) -> tuple[float, float]:
    """The median time of an exchange that is new to the cache, and the peak memory of the first."""
    with ours(mocks) as gateway:
        assert gateway.guard
        idle = gateway.guard.resident_mb()
        times, peaks = [], []
        for repeat in range(REPEATS):
            body = request(characters, f"Run {repeat}.")
            began = time.perf_counter()
            gateway.chat(body)
            times.append((time.perf_counter() - began) * 1000)
            peaks.append(gateway.guard.peak_mb() - idle)
            require(mocks.take_counts()[1] >= characters, "some text was not scanned")
        return median(times), peaks[0]
