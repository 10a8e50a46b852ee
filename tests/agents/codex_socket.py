"""Codex on its built-in provider, which speaks the Responses API over a WebSocket, and the model's end of that."""

import json
import time
from contextlib import suppress

import replies
from agents import Codex
from websocket_wire import Socket


class CodexOnSocket(Codex):
    name = "codex-socket"

    def provider(self):
        return f'openai_base_url = "{self.url}/v1"'

    def send(self, prompt):
        turn = super().send(prompt)
        log = self.folder / "model.jsonl"
        requests = map(json.loads, log.read_text().splitlines()) if log.exists() else []
        over_http = [request for request in requests if request["body"].get("type") is None]
        assert not over_http, f"Codex fell back to HTTP:\n{turn.shown}"
        return turn


def answer_socket(handler, rest_seconds):
    model, socket = handler.server, Socket.accept(handler)
    with suppress(ConnectionError):
        for request in socket.messages():
            model.record(handler.path, handler.headers, request)
            if request["type"] != "response.create":
                continue
            if request.get("generate") is False:
                # Codex warms the connection up with a request that asks for no answer.
                response = {"id": replies.new_id("resp"), "object": "response", "output": []}
                for name in ("response.created", "response.completed"):
                    socket.send({"type": name, "response": response})
                continue
            step = model.next_step()
            rests_before = step.rests_before if isinstance(step, replies.Say) else None
            for event in replies.responses_events(step):
                if rests_before and event.get("delta") == rests_before:
                    time.sleep(rest_seconds)
                socket.send(event)
