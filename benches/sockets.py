"""What WebSockets cost: the memory of many open ones, and the wait for a first text beside SSE's."""

import json
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from statistics import median
from typing import Any

from websocket_wire import Socket

from .gateways import HEADERS, KEY, OURS, Gateway, Mocks, message
from .processes import RELEASE, require, serving
from .report import Report

PATH = "/v1/responses"
SOCKETS = 2000
ROUNDS = 5
SCAN_MS = 300
# The pace of the stream scenario: 200 characters a second.
DELTA_CHARACTERS, PACE_SECONDS = 8, 0.04
HANDSHAKE = (
    f"GET {PATH} HTTP/1.1\r\nhost: gateway\r\nconnection: upgrade\r\nupgrade: websocket\r\n"
    "sec-websocket-version: 13\r\nsec-websocket-key: c2l4dGVlbiBieXRlcy4uLg==\r\n\r\n"
)

Event = dict[str, Any]


def sockets(mocks: Mocks, gateways: list[Gateway], report: Report) -> None:
    gateway = next(gateway for gateway in gateways if gateway.name == OURS)
    with _running(mocks, SCAN_MS):
        _first_text(gateway, report)
    with _running(mocks, 0):
        _memory(mocks, gateway, report)


def _first_text(gateway: Gateway, report: Report) -> None:
    over_sse, over_socket = [], []
    for number in range(ROUNDS):
        connection = gateway.connect()
        began = time.perf_counter()
        connection.request("POST", PATH, json.dumps(_request(f"SSE {number}.", 600, PACE_SECONDS)), HEADERS)
        lines = (line for line in connection.getresponse() if line.startswith(b"data: "))
        over_sse.append(_read_answer(json.loads(line.removeprefix(b"data: ")) for line in lines) - began)
        with _connected(gateway) as client:
            began = time.perf_counter()
            client.send(_request(f"Socket {number}.", 600, PACE_SECONDS))
            over_socket.append(_read_answer(client.messages()) - began)
    report.add("Responses over SSE: first text, s", OURS, median(over_sse))
    report.add("Responses over a WebSocket: first text, s", OURS, median(over_socket))
    # The margin is for the noise of two timed runs.
    report.at_most("First text on a WebSocket, times SSE's", median(over_socket) / median(over_sse), 1.02)


def _memory(mocks: Mocks, gateway: Gateway, report: Report) -> None:
    """Each socket has had one turn, and then stays open."""
    with ExitStack() as open_sockets:
        for number in range(SOCKETS):
            client = open_sockets.enter_context(_connected(gateway))
            client.send(_request(f"Open socket {number}.", 200, 0))
            _read_answer(client.messages())
        require(mocks.take_counts()[0] >= 2 * SOCKETS, "some turns were not scanned")
        resident = gateway.guard.resident_mb() if gateway.guard else 0
    figure = f"Guard's memory with {SOCKETS:,} open WebSockets, MB"
    report.add(figure, OURS, resident)
    report.at_most(figure, resident, 200)


def _request(label: str, answer_characters: int, pace: float) -> Event:
    """The model takes the answer's length and pace from it."""
    prompt = [message("user", label, 1000)]
    return {
        "type": "response.create",
        "input": prompt,
        "stream": True,
        "length": answer_characters,
        "pace": pace,
    }


def _read_answer(events: Iterator[Event]) -> float:
    """Returns when the first text came."""
    times = []
    for event in events:
        require(event["type"] != "error", f"the turn was refused: {event}")
        if event["type"] == "response.completed":
            break
        if event.get("delta"):
            times.append(time.perf_counter())
    require(bool(times), "an answer had no text")
    return times[0]


@contextmanager
def _connected(gateway: Gateway) -> Iterator[Socket]:
    host, port = gateway.address.split(":")
    with (
        socket.create_connection((host, int(port)), timeout=60) as connection,
        connection.makefile("rwb") as stream,
    ):
        connection.sendall(HANDSHAKE.encode())
        status = stream.readline()
        require(b" 101 " in status, f"the handshake got {status!r}")
        while stream.readline().strip():
            pass
        yield Socket(stream, stream, is_client=True)


@contextmanager
def _running(mocks: Mocks, scan_ms: int) -> Iterator[None]:
    """The emulator, and in the sample model's place one that gives the same events over SSE and on a socket."""
    emulator = [str(RELEASE / "testkit"), "--airs", mocks.airs, "--key", KEY, "--latency-ms", str(scan_ms)]
    host, port = mocks.model.split(":")
    with serving(mocks.airs, emulator), ThreadingHTTPServer((host, int(port)), _Model) as model:
        threading.Thread(target=model.serve_forever, daemon=True).start()
        try:
            yield
        finally:
            model.shutdown()


class _Model(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        server = Socket.accept(self)
        with suppress(ConnectionError):
            for request in server.messages():
                for event in _answer(request):
                    server.send(event)

    def do_POST(self) -> None:
        request = json.loads(self.rfile.read(int(self.headers["content-length"])))
        self.send_response(200)
        self.send_header("content-type", "text/event-stream")
        self.send_header("connection", "close")
        self.end_headers()
        for event in _answer(request):
            self.wfile.write(f"event: {event['type']}\ndata: {json.dumps(event)}\n\n".encode())

    def log_message(self, format: str, *args: object) -> None:
        pass


def _answer(request: Event) -> Iterator[Event]:
    text = message("assistant", f"To {request['input'][0]['content'][:20]}", request["length"])["content"]
    yield {"type": "response.created", "response": {"id": "resp_1"}}
    for at in range(0, len(text), DELTA_CHARACTERS):
        time.sleep(request["pace"])
        yield {
            "type": "response.output_text.delta",
            "output_index": 0,
            "delta": text[at : at + DELTA_CHARACTERS],
        }
    yield {"type": "response.completed", "response": {"id": "resp_1"}}
