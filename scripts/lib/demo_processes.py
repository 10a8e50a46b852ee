"""The demo's child processes and ports."""

from __future__ import annotations

import ctypes
import signal
import socket
import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from http.client import HTTPConnection, HTTPException
from pathlib import Path

PATIENCE_SECONDS = 60
PR_SET_PDEATHSIG = 1


class DemoError(Exception):
    pass


class Child:
    """A process whose output goes to files, and which dies with the demo even if that is killed."""

    def __init__(
        self, name: str, command: list[str], folder: Path, environment: dict[str, str] | None = None
    ):
        self.name = name
        self.stdout, self.stderr = folder / f"{name}.out", folder / f"{name}.log"
        prctl = ctypes.CDLL(None).prctl
        with self.stdout.open("w") as stdout, self.stderr.open("w") as stderr:
            self.process = subprocess.Popen(
                command,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                start_new_session=True,
                preexec_fn=lambda: prctl(PR_SET_PDEATHSIG, signal.SIGKILL),  # noqa: PLW1509 (no threads)
            )

    def output(self) -> str:
        return self.stdout.read_text()

    def log(self) -> str:
        return self.stderr.read_text()

    def wait_until(self, is_ready: Callable[[], bool]) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not is_ready():
            self.check_running()
            if time.monotonic() > deadline:
                raise DemoError(f"{self.name} does not respond:\n{self.log()}")
            time.sleep(0.05)

    def check_running(self) -> None:
        if self.process.poll() is not None:
            raise DemoError(f"{self.name} has stopped:\n{self.log()}")

    def finish(self) -> str:
        """Waits for a successful end, and returns the output."""
        if self.process.wait() != 0:
            raise DemoError(f"{self.name} failed:\n{self.log()}")
        return self.output()

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()


def reserve_port(cleanup: ExitStack, port: int = 0, or_any: bool = False) -> int:
    """Binds a port without listening, which keeps it free for a child until the cleanup."""
    reservation = cleanup.enter_context(socket.socket())
    reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        reservation.bind(("127.0.0.1", port))
    except (OSError, OverflowError) as error:
        if not or_any:
            raise DemoError(f"can't use port {port}: {error}") from error
        reservation.bind(("127.0.0.1", 0))
    return int(reservation.getsockname()[1])


def is_serving(port: int, path: str | None = None) -> bool:
    """Whether the port takes connections, and answers 200 on the path if one is given."""
    try:
        with closing(HTTPConnection("127.0.0.1", port, timeout=5)) as connection:
            connection.connect()
            if path is None:
                return True
            connection.request("GET", path)
            return connection.getresponse().status == 200
    except (OSError, HTTPException):
        return False
