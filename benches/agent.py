"""What an agent's long conversation costs, when all but its last message is known."""

import json
from collections.abc import Iterator
from itertools import count
from statistics import median

from .gateways import LITELLM, LUA, OURS, Gateway, Message, Mocks, message
from .processes import require
from .report import Report

STEP_CPU = "Agent's step of 438 KB: guard's CPU, ms"
CALLS = 100
ROUNDS = 5
# The kernel counts CPU time in hundredths of a second, so a round has to take many of those.
ROUND_CPU_SECONDS = 0.4

SOURCE = '''def load_{n}(path: str, retries: int = 3) -> dict[str, str]:
    """Reads the settings of part {n}."""
    with open(path, encoding="utf-8") as file:
        lines = [line.rstrip("\\n") for line in file if not line.startswith("#")]
    if not lines:
        raise ValueError(f"{{path}} is empty")
    return dict(line.split("=", 1) for line in lines)


'''


def step(mocks: Mocks, gateways: list[Gateway], report: Report) -> None:
    guards = [gateway for gateway in gateways if gateway.guard]
    with mocks.running("--reply-characters", "200"):
        cpu = _cpu_per_step(mocks, guards, CALLS)
        for name, milliseconds in cpu.items():
            report.add(STEP_CPU, name, milliseconds)
        report.at_most("Agent's step: CPU, times the Lua guard's", cpu[OURS] / cpu[LUA], 1)
        large = _cpu_per_step(mocks, [gateway for gateway in guards if gateway.name == OURS], 1017)[OURS]
        report.add("Agent's step of 4 MB: guard's CPU, ms", OURS, large)
        report.at_most("Agent's step of 4 MB: CPU, times that of 438 KB", large / cpu[OURS], 10)


def _cpu_per_step(mocks: Mocks, gateways: list[Gateway], calls: int) -> dict[str, float]:
    bodies = _steps(calls)
    rounds: dict[str, list[float]] = {gateway.name: [] for gateway in gateways}
    for gateway in gateways:
        gateway.chat(next(bodies))
    # The gateways take turns, so that a disturbance on the machine hits all of them.
    for _ in range(ROUNDS):
        for gateway in gateways:
            assert gateway.guard
            mocks.take_counts()
            connection, began, steps = gateway.connect(), gateway.guard.cpu_seconds(), 0
            while (used := gateway.guard.cpu_seconds() - began) < ROUND_CPU_SECONDS:
                gateway.chat(next(bodies), connection)
                steps += 1
            scans, _ = mocks.take_counts()
            # LiteLLM scans the history again.
            require(
                scans == 2 * steps or gateway.name == LITELLM, f"{gateway.name}: {scans} scans, {steps} steps"
            )
            rounds[gateway.name].append(used * 1000 / steps)
    return {name: median(results) for name, results in rounds.items()}


def _steps(calls: int) -> Iterator[bytes]:
    """The same conversation each time, with a last tool result that is new."""
    messages = [
        message("system", f"Rules for {calls} calls.", 20_000),
        message("user", "Tidy up the loaders.", 400),
    ]
    for n in range(calls):
        messages += _read_file(n, "".join(SOURCE.format(n=f"{n}_{part}") for part in range(10))[:3400])
    messages[-1]["content"] += "@STEP@"
    body = json.dumps({"model": "m", "tools": [_tool(n) for n in range(12)], "messages": messages}).encode()
    before, _, after = body.partition(b"@STEP@")
    return (b"%s# step %d%s" % (before, n, after) for n in count())


def _read_file(n: int, content: str) -> list[Message]:
    function = {"name": "tool_0", "arguments": json.dumps({"path": f"src/part_{n}.py"})}
    return [
        {
            "role": "assistant",
            "content": None,
            "tool_calls": [{"id": f"call_{n}", "type": "function", "function": function}],
        },
        {"role": "tool", "tool_call_id": f"call_{n}", "content": content},
    ]


def _tool(n: int) -> Message:
    parameters = {
        "type": "object",
        "properties": {"path": {"type": "string", "description": "Where the file is."}},
    }
    description = message("", f"Tool {n}.", 2200)["content"]
    return {
        "type": "function",
        "function": {"name": f"tool_{n}", "description": description, "parameters": parameters},
    }
