"""Makes calls with the official SDKs on behalf of tests/e2e/sdk, which holds the assertions.

Each line of input is a call: {"client", "url", "prompt", "stream"}. The output is a line {"text"} for each
piece of text that the SDK hands over, then {"end": null}, or {"end": {...}} describing what it raised.
"""

import json
import sys

import clients
from support import describe, emit, stay_on_loopback


def main():
    stay_on_loopback()
    for line in sys.stdin:
        call = json.loads(line)
        try:
            for text in getattr(clients, call["client"])(call["url"], call["prompt"], call["stream"]):
                if text:
                    emit({"text": text})
        except Exception as error:  # noqa: BLE001 (the test judges which one it was)
            emit({"end": describe(error)})
        else:
            emit({"end": None})


if __name__ == "__main__":
    main()
