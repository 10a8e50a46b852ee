"""What a guard costs in AIRS time and quota, with a scanner that takes 300 ms."""

import json
import time

from .gateways import CHAT_PATH, HEADERS, LITELLM, OURS, Gateway, Message, Mocks, chat_body, message
from .processes import require
from .report import Report

BILLED = "50 turns: billed, times the distinct text"
COLD_WAIT = "Cold conversation: wait, s"
FIRST_TEXT = "Stream: first text, s"

SCAN_SECONDS = 0.3
SLOW_SCANNER = ("--latency-ms", "300")
TURNS = 50


def conversation(mocks: Mocks, gateways: list[Gateway], report: Report) -> None:
    answers = [message("assistant", f"Answer {turn}.", 800) for turn in range(TURNS)]
    # The first keyword that matches picks the answer, so the newest question comes first.
    script = [
        ("--say-when", f"Question {turn}.", answers[turn]["content"]) for turn in reversed(range(TURNS))
    ]
    # Only counts are taken here, so the scanner answers at once.
    with mocks.running(*(flag for flags in script for flag in flags)):
        for gateway in _whole_guards(gateways):
            messages = [message("system", "Rules.", 2000)]
            for turn, answer in enumerate(answers):
                messages.append(message("user", f"Question {turn}.", 400))
                reply = json.loads(gateway.chat(chat_body(messages)))
                require(
                    reply["choices"][0]["message"]["content"] == answer["content"], "the wrong answer came"
                )
                messages.append(answer)
            scans, billed = mocks.take_counts()
            ratio = billed / sum(len(each["content"]) for each in messages)
            require(ratio >= 1, f"{gateway.name} left text unscanned")
            report.add(BILLED, gateway.name, ratio)
            report.add("50 turns: scans", gateway.name, scans)
            if gateway.name == OURS:
                report.at_most(BILLED, ratio, 1.5)
                report.at_most("50 turns: scans", scans, 100)


def cold_conversation(mocks: Mocks, gateways: list[Gateway], report: Report) -> None:
    messages = [message("system", "Cold rules.", 2000)]
    messages += [message(["user", "assistant"][n % 2], f"Cold {n}.", [400, 800][n % 2]) for n in range(38)]
    messages += [message("user", "Look up four towns.", 400), *_parallel_tools(4)]
    with mocks.running(*SLOW_SCANNER):
        for gateway in _whole_guards(gateways):
            began = time.perf_counter()
            gateway.chat(chat_body(messages))
            seconds = time.perf_counter() - began
            scans, _ = mocks.take_counts()
            require(seconds >= 2 * SCAN_SECONDS, f"{gateway.name} did not wait for both verdicts")
            report.add(COLD_WAIT, gateway.name, seconds)
            report.add("Cold conversation: scans", gateway.name, scans)
            if gateway.name == OURS:
                report.at_most("Cold conversation: scans waited for, both ways", seconds // SCAN_SECONDS, 2)


def stream(mocks: Mocks, gateways: list[Gateway], report: Report) -> None:
    length, question = 4000, message("user", "Tell a story.", 100)
    pace = ("--reply-characters", str(length), "--delta-characters", "8", "--pace-ms", "40")
    with mocks.running(*SLOW_SCANNER, *pace):
        for gateway in _whole_guards(gateways):
            connection = gateway.connect()
            began = time.perf_counter()
            connection.request("POST", CHAT_PATH, chat_body([question], stream=True), HEADERS)
            deltas = [(time.perf_counter() - began, _delta(line)) for line in connection.getresponse()]
            require(sum(len(text) for _, text in deltas) == length, f"{gateway.name} lost streamed text")
            first = next(seconds for seconds, text in deltas if text)
            # The prompt's own scan is not the reply's cost.
            scans, billed = mocks.take_counts()
            scans, ratio = scans - 1, (billed - len(question["content"])) / length
            require(ratio >= 1, f"{gateway.name} left streamed text unscanned")
            for figure, value, limit in [
                (FIRST_TEXT, first, 1.8),
                ("Stream: scans of the reply", scans, 8),
                ("Stream: billed, times the reply", ratio, 1.5),
            ]:
                report.add(figure, gateway.name, value)
                if gateway.name == OURS:
                    report.at_most(figure, value, limit)


def _whole_guards(gateways: list[Gateway]) -> list[Gateway]:
    """The Lua guard reads neither history nor streams."""
    return [gateway for gateway in gateways if gateway.name in (OURS, LITELLM)]


def _parallel_tools(count: int) -> list[Message]:
    calls = [
        {
            "id": f"call_{n}",
            "type": "function",
            "function": {"name": "weather", "arguments": f'{{"town":{n}}}'},
        }
        for n in range(count)
    ]
    results = [message("tool", f"Town {n}.", 400) | {"tool_call_id": f"call_{n}"} for n in range(count)]
    return [{"role": "assistant", "content": None, "tool_calls": calls}, *results]


def _delta(line: bytes) -> str:
    if not line.startswith(b"data: {"):
        return ""
    choices = json.loads(line.removeprefix(b"data: ")).get("choices", [])
    return "".join(choice["delta"].get("content") or "" for choice in choices)
