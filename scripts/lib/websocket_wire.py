"""As much of the WebSocket protocol as the benchmark and the agents' model need, which have only the standard library."""

import base64
import hashlib
import json
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler
from io import BufferedIOBase
from typing import Any

TEXT, CLOSE, PING, PONG = 1, 8, 9, 10
ACCEPT_SUFFIX = "258EAFA5-E914-47DA-95CA-C5AB0DC85B11"


class Socket:
    """One end of a socket whose handshake is over. Its messages are JSON, each in one frame."""

    def __init__(self, reader: BufferedIOBase, writer: BufferedIOBase, is_client: bool) -> None:
        self.reader, self.writer, self.is_client = reader, writer, is_client

    @classmethod
    def accept(cls, handler: BaseHTTPRequestHandler) -> "Socket":
        digest = hashlib.sha1((handler.headers["sec-websocket-key"] + ACCEPT_SUFFIX).encode()).digest()
        handler.send_response(101)
        handler.send_header("connection", "upgrade")
        handler.send_header("upgrade", "websocket")
        handler.send_header("sec-websocket-accept", base64.b64encode(digest).decode())
        handler.end_headers()
        handler.close_connection = True
        return cls(handler.rfile, handler.wfile, is_client=False)

    def send(self, message: object) -> None:
        self._write(TEXT, json.dumps(message).encode())

    def messages(self) -> Iterator[Any]:
        """Ends when the other end closes the socket."""
        while len(head := self.reader.read(2)) == 2:
            opcode, length = head[0] & 0x0F, head[1] & 0x7F
            if length > 125:
                length = int.from_bytes(self.reader.read(2 if length == 126 else 8), "big")
            key = self.reader.read(4) if head[1] & 0x80 else bytes(4)
            payload = bytes(byte ^ key[at % 4] for at, byte in enumerate(self.reader.read(length)))
            if opcode == TEXT:
                yield json.loads(payload)
            elif opcode == PING:
                self._write(PONG, payload)
            elif opcode == CLOSE:
                return

    def _write(self, opcode: int, payload: bytes) -> None:
        # A client has to mask its frames, and a key of zeros leaves them as they are.
        mask_bit, key = (0x80, bytes(4)) if self.is_client else (0, b"")
        if len(payload) <= 125:
            length = bytes([mask_bit | len(payload)])
        elif len(payload) < 1 << 16:
            length = bytes([mask_bit | 126]) + len(payload).to_bytes(2, "big")
        else:
            length = bytes([mask_bit | 127]) + len(payload).to_bytes(8, "big")
        self.writer.write(bytes([0x80 | opcode]) + length + key + payload)
        self.writer.flush()
