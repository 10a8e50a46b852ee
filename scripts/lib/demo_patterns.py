"""The demo's scene of local patterns, in which nothing is emulated but the model."""

from __future__ import annotations

import json
import secrets
import threading
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler, HTTPServer

from demo_scenes import CARD, PATH, Client, show_whole

TITLE = "A key and a card are found with no scanner, hidden from the model and restored"

# The policy `local`, as lines under the config's `policies`.
POLICY = """\
  local:
    patterns: {secrets: mask, card: mask}
    masks: reversible
"""


class EchoModel(HTTPServer):
    """A model that repeats its prompt, and keeps it to show what a provider would have seen."""

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), EchoHandler)
        self.prompt = ""


class EchoHandler(BaseHTTPRequestHandler):
    server: EchoModel

    def do_POST(self) -> None:
        request = json.loads(self.rfile.read(int(self.headers["content-length"])))
        self.server.prompt = request["messages"][-1]["content"]
        message = {"role": "assistant", "content": f"You wrote: {self.server.prompt}"}
        body = json.dumps(
            {"object": "chat.completion", "choices": [{"index": 0, "message": message}]}
        ).encode()
        self.send_response(200)
        self.send_header("content-type", "application/json")
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: object) -> None:
        """Keeps the server's access log out of the demo's output."""


def play(start_envoy: Callable[[str], int]) -> bool:
    """Prints the scene, and returns whether it went as the title says.

    `start_envoy` puts an Envoy with the policy `local` before a URL, and returns its port.
    """
    key = f"ghp_{secrets.token_hex(18)}"
    prompt = f"Deploy with {key} and charge {CARD}."
    body = json.dumps({"model": "echo", "messages": [{"role": "user", "content": prompt}]})
    with EchoModel() as model:
        client = Client(start_envoy(f"http://127.0.0.1:{model.server_port}"), "echo", None)
        # Child processes are started with a hook that is not safe beside a thread, so this comes after Envoy.
        threading.Thread(target=model.handle_request, daemon=True).start()
        print(f"\n== {TITLE}\n> {prompt}", flush=True)
        with client.connect() as connection:
            connection.request("POST", PATH, body, client.headers)
            response = connection.getresponse()
            print(f"The model sees: {model.prompt}\n< {response.status}")
            shown = show_whole(response)
    return prompt in shown and key not in model.prompt and CARD not in model.prompt
