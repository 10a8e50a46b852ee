"""Runs real coding agents through Envoy and the service, against the AIRS emulator and a scripted model."""

import argparse
import socket
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import agents
from codex_socket import CodexOnSocket
from gateway import Gateway
from scenarios import SCENARIOS

AGENTS = agents.AGENTS | {CodexOnSocket.name: CodexOnSocket}


def main():
    parser = argparse.ArgumentParser(prog="scripts/test-agents", description=__doc__)
    parser.add_argument("--agent", action="append", choices=AGENTS, help="may be repeated (default: all)")
    parser.add_argument(
        "--scenario", action="append", choices=SCENARIOS, help="may be repeated (default: all)"
    )
    parser.add_argument(
        "--keep", type=Path, metavar="FOLDER", help="keep the logs and the model's requests here"
    )
    options = parser.parse_args()
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        parser.error("the agents may run only where loopback is the only network: use scripts/test-agents")

    rows = []
    with tempfile.TemporaryDirectory(prefix="airs-extproc-agents-") as scratch:
        for scenario in options.scenario or SCENARIOS:
            for agent in options.agent or AGENTS:
                print(f"== {scenario} in {agent}")
                folder = (options.keep or Path(scratch)).resolve() / f"{scenario}-{agent}"
                rows.append((scenario, agent, *run(scenario, agent, folder)))
    print()
    for row in rows:
        print("{:24}{:17}{:8}{}".format(*row))
    return int(any(result == "FAILED" for _, _, result, _ in rows))


def run(scenario, agent, folder):
    play, policy = SCENARIOS[scenario]
    folder.mkdir(parents=True)
    with ExitStack() as cleanup:
        gateway = Gateway(folder, policy, cleanup)
        try:
            return "ok", play(AGENTS[agent](folder, gateway.url), gateway)
        except (AssertionError, OSError) as failure:
            print(failure)
            return "FAILED", str(failure).partition("\n")[0]


if __name__ == "__main__":
    sys.exit(main())
