"""Child processes on loopback, and what they use of the machine."""

import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
TOOLS = ROOT / ".tools"
RELEASE = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve() / "release"
START_SECONDS = 300


class InvalidRun(Exception):
    """Something went wrong that would make the figures meaningless."""


def require(condition: bool, problem: str) -> None:
    if not condition:
        raise InvalidRun(problem)


@dataclass(frozen=True)
class Process:
    pid: int

    def cpu_seconds(self) -> float:
        """User and system time of all threads."""
        fields = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def resident_mb(self) -> float:
        return self._status_mb("VmRSS")

    def peak_mb(self) -> float:
        return self._status_mb("VmHWM")

    def _status_mb(self, field: str) -> float:
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.partition(f"{field}:")[2].split()[0]) * 1024 / 1e6


def free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return f"127.0.0.1:{listener.getsockname()[1]}"


@contextmanager
def serving(
    address: str,
    command: Sequence[str | Path],
    config: str = "",
    environment: Mapping[str, str] | None = None,
) -> Iterator[Process]:
    """Runs a server in a folder of its own, which holds the file `config.yaml`, until the block ends.

    It gets none of the caller's environment, so no real key or proxy is ever used.
    """
    with tempfile.TemporaryDirectory() as folder, open(Path(folder, "log"), "w+") as log:
        Path(folder, "config.yaml").write_text(config)
        child = subprocess.Popen(command, cwd=folder, env=environment or {}, stdout=log, stderr=log)
        try:
            deadline = time.monotonic() + START_SECONDS
            while not _listening(address):
                if child.poll() is not None or time.monotonic() > deadline:
                    raise InvalidRun(f"{command[0]} did not start:\n{Path(log.name).read_text()}")
                time.sleep(0.05)
            yield Process(child.pid)
        finally:
            child.kill()
            child.wait()


def _listening(address: str) -> bool:
    host, port = address.split(":")
    with socket.socket() as probe:
        return probe.connect_ex((host, int(port))) == 0
