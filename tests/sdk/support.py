"""What the SDK drivers share."""

import json
import sys


def emit(value):
    print(json.dumps(value), flush=True)


def describe(error):
    return {"class": type(error).__name__, "message": str(error)}


def stay_on_loopback():
    """Fails the call if an SDK reaches for its provider or for cloud credentials."""

    def check(event, arguments):
        if event == "socket.getaddrinfo":
            host = arguments[0]
        elif event == "socket.connect":
            host = arguments[1][0]
        else:
            return
        if host not in ("127.0.0.1", b"127.0.0.1"):
            raise RuntimeError(f"tests stay on loopback, but an SDK asked for {host!r}")

    sys.addaudithook(check)
