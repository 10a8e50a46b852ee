"""A model that follows a script in three APIs, and records what it receives."""

import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import replies
from codex_socket import answer_socket

REST_SECONDS = 3
# Gemini CLI asks a small model which model should answer.
ROUTING_ANSWER = {"complexity_reasoning": "It is simple.", "complexity_score": 1}


class Model(ThreadingHTTPServer):
    def __init__(self, log):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.log = log
        self.received = []
        self.follow()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def follow(self, *steps):
        """Each step answers one request, and the last answers any more. A function gets the request's text."""
        self.steps = steps or [replies.Say("The script has no answer to this.")]
        self.generations = 0

    def record(self, path, headers, request):
        self.received.append(json.dumps(request, ensure_ascii=False))
        with self.log.open("a") as log:
            print(json.dumps({"path": path, "headers": dict(headers), "body": request}), file=log)

    def next_step(self):
        step = self.steps[min(self.generations, len(self.steps) - 1)]
        self.generations += 1
        return step(self.received[-1]) if callable(step) else step

    def has_seen(self, text):
        return any(text in request for request in self.received)

    def stop(self):
        self.shutdown()
        self.server_close()


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self):
        request = json.loads(self.read_body())
        model, path = self.server, self.path.partition("?")[0]
        model.record(self.path, self.headers, request)
        if path.endswith("/responses"):
            step = model.next_step()
            self.stream(step, replies.responses_events(step))
        elif path.endswith("/messages") and request.get("stream"):
            step = model.next_step()
            self.stream(step, replies.anthropic_events(step, request["model"]))
        elif path.endswith("/messages"):
            self.reply(replies.anthropic_message(model.next_step(), request["model"]))
        elif path.endswith(":streamGenerateContent"):
            step = model.next_step()
            self.stream(step, replies.gemini_events(step))
        elif path.endswith(":generateContent"):
            self.reply(replies.gemini_chunk({"text": json.dumps(ROUTING_ANSWER)}))
        else:
            self.do_GET()

    def do_GET(self):
        if "upgrade" in self.headers:
            answer_socket(self, REST_SECONDS)
        else:
            self.reply({"error": {"message": "The model has no such path."}}, status=404)

    def read_body(self):
        if "content-length" in self.headers:
            return self.rfile.read(int(self.headers["content-length"]))
        body = b""
        while size := int(self.rfile.readline(), 16):
            body += self.rfile.read(size)
            self.rfile.readline()
        self.rfile.readline()
        return body

    def begin(self, status, content_type):
        self.send_response(status)
        self.send_header("content-type", content_type)
        self.send_header("connection", "close")
        self.end_headers()

    def reply(self, body, status=200):
        self.begin(status, "application/json")
        self.wfile.write(json.dumps(body).encode())

    def stream(self, step, events):
        self.begin(200, "text/event-stream")
        rests_before = step.rests_before if isinstance(step, replies.Say) else None
        try:
            for event in events:
                name = f"event: {event['type']}\n" if "type" in event else ""
                data = json.dumps(event)
                if rests_before and rests_before in data:
                    time.sleep(REST_SECONDS)
                    rests_before = None
                self.wfile.write(f"{name}data: {data}\n\n".encode())
        except ConnectionError:
            pass  # Envoy hangs up when a stream is cut.

    def log_message(self, *_):
        pass
