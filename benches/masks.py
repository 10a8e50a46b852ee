"""What reversible masks cost as the number of distinct values in a request grows."""

import json
import time
from statistics import median

from .gateways import OURS, Gateway, Mocks, chat_body, fetch, ours
from .processes import require
from .report import Report

POLICY = {"profile": None, "patterns": {"email": "mask"}, "masks": "reversible"}
REPEATS = 9


def reversible(mocks: Mocks, _: list[Gateway], report: Report) -> None:
    costs = {values: _cost(mocks, values) for values in (1000, 10_000)}
    for values, (milliseconds, megabytes) in costs.items():
        report.add(f"{values:,} values masked and restored: time, ms", OURS, milliseconds)
        report.add(f"{values:,} values masked and restored: memory above idle, MB", OURS, megabytes)
    for cost, few, many in zip(["time", "memory"], *costs.values(), strict=True):
        report.at_most(f"Ten times the values: times the {cost}", many / few, 12)


def _cost(mocks: Mocks, values: int) -> tuple[float, float]:
    """The median time of an exchange whose answer repeats its prompt, and the first one's peak memory."""
    prompt = "\n".join(f"Write to customer.{n}@shop-{n % 97}.org today." for n in range(values))
    body = chat_body([{"role": "user", "content": prompt}])
    with mocks.running("--echo"), ours(mocks, POLICY) as gateway:
        assert gateway.guard
        gateway.chat(chat_body([{"role": "user", "content": "Write to warm.up@shop.org."}]))
        idle, times, peaks = gateway.guard.resident_mb(), [], []
        for _ in range(REPEATS):
            began = time.perf_counter()
            reply = gateway.chat(body)
            times.append((time.perf_counter() - began) * 1000)
            peaks.append(gateway.guard.peak_mb())
            require(
                json.loads(reply)["choices"][0]["message"]["content"] == prompt, "a value was not restored"
            )
        require('outcome="masked"' in fetch(gateway.admin, "GET", "/metrics"), "nothing was masked")
        return median(times), peaks[0] - idle
