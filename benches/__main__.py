"""Measures airs-extproc beside its peers, on loopback, and prints the figures as Markdown."""

import argparse
import os
import sys
from contextlib import ExitStack
from pathlib import Path

from . import agent, chart, documents, fairness, growth, masks, overhead, quota, sockets
from .gateways import Mocks, bare_envoy, litellm, lua, ours
from .processes import InvalidRun
from .report import Report

SCENARIOS = {
    "throughput": overhead.throughput,
    "latency": overhead.latency,
    "conversation": quota.conversation,
    "cold": quota.cold_conversation,
    "stream": quota.stream,
    "sockets": sockets.sockets,
    "agent": agent.step,
    "flood": fairness.flood,
    "masks": masks.reversible,
    "memory": growth.memory,
    "scaling": growth.scaling,
    "documents": documents.documents,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SCENARIOS, default=SCENARIOS, help="run just these")
    parser.add_argument("--no-litellm", action="store_true", help="leave out LiteLLM, a 620 MB install")
    parser.add_argument("--chart", type=Path, metavar="FILE", help="also write the SVG chart")
    arguments = parser.parse_args()

    busy = os.getloadavg()[0]
    mocks, report = Mocks(), Report()
    starters = [bare_envoy, ours, lua] + ([] if arguments.no_litellm else [litellm])
    with ExitStack() as running:
        gateways = [running.enter_context(start(mocks)) for start in starters]
        for name in arguments.only:
            print(f"Measuring {name}", file=sys.stderr)
            SCENARIOS[name](mocks, gateways, report)

    print(f"{os.cpu_count()} CPUs, with a load average of {busy:.1f} before the run.\n")
    print(report.markdown([gateway.name for gateway in gateways]))
    if arguments.chart:
        arguments.chart.write_text(chart.svg(report))


if __name__ == "__main__":
    try:
        main()
    except InvalidRun as problem:
        sys.exit(f"The run is invalid: {problem}")
