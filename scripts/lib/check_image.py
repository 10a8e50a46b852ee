"""The work of scripts/check-image. Its arguments are the service's binary, the testkit's and Envoy's."""

from __future__ import annotations

import json
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from contextlib import ExitStack
from pathlib import Path

from demo_processes import Child, DemoError, is_serving, reserve_port

USER = 65532
LIBRARY_FOLDER = Path("/lib") / sysconfig.get_config_var("MULTIARCH")
# The distroless image has these. A binary that needs another library must fail here too.
RUNTIME_LIBRARIES = ["libc.so.6", "libm.so.6", "libgcc_s.so.1", "libstdc++.so.6"]
CARGO_STAND_IN = """#!/bin/sh
mkdir -p target/release && cp /prebuilt target/release/airs-extproc
"""


def run(*command: str | Path) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def libraries(program: Path) -> list[Path]:
    return [Path(path) for path in re.findall(r"(/\S+) \(0x", run("ldd", program))]


class ImageCheck:
    def __init__(self, binary: Path, cleanup: ExitStack) -> None:
        self.binary = binary
        self.cleanup = cleanup
        self.folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="airs-extproc-image-")))
        # A store of its own keeps the stand-ins from ever passing for the real images.
        store = ["--root", str(self.folder / "store"), "--runroot", str(self.folder / "run")]
        self.buildah = ["buildah", "--storage-driver", "vfs", *store]

    def make_stand_ins(self) -> None:
        rust, runtime = re.findall(r"^FROM (\S+)", Path("Dockerfile").read_text(), re.MULTILINE)
        programs = [Path("/bin") / name for name in ("sh", "cp", "mkdir")]
        container, root = self.container_with(
            programs + [file for one in programs for file in libraries(one)]
        )
        shutil.copy(self.binary, root / "prebuilt")
        (root / "bin/cargo").write_text(CARGO_STAND_IN)
        (root / "bin/cargo").chmod(0o755)
        run(*self.buildah, "commit", "--quiet", "--rm", container, f"docker.io/library/{rust}")

        loader = [file for file in libraries(Path("/bin/sh")) if file.name.startswith("ld-")]
        files = [LIBRARY_FOLDER / name for name in RUNTIME_LIBRARIES]
        container, _ = self.container_with([*files, *loader, Path("/etc/ssl/certs/ca-certificates.crt")])
        run(*self.buildah, "commit", "--quiet", "--rm", container, runtime)

    def container_with(self, files: list[Path]) -> tuple[str, Path]:
        container = run(*self.buildah, "from", "scratch")
        root = Path(run(*self.buildah, "mount", container))
        for file in files:
            copy = root / file.relative_to("/")
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(file, copy)
        return container, root

    def build(self, tag: str, *flags: str) -> str:
        """Returns a container of the new image."""
        run(
            *self.buildah,
            "bud",
            "--quiet",
            "--pull-never",
            "--isolation",
            "chroot",
            "--tag",
            tag,
            *flags,
            ".",
        )
        return run(*self.buildah, "from", "--pull-never", tag)

    def check_build_context(self) -> None:
        """Cargo must find the whole workspace in what .dockerignore lets through."""
        root = Path(run(*self.buildah, "mount", self.build("build-stage", "--target", "build")))
        run(
            "cargo",
            "metadata",
            "--locked",
            "--format-version",
            "1",
            "--manifest-path",
            root / "src/Cargo.toml",
        )

    def guard_traffic(self, testkit: Path, envoy: Path) -> None:
        kit = self.start("testkit", [str(testkit)])
        kit.wait_until(lambda: kit.output().endswith("\n"))
        mocks = json.loads(kit.output())
        socket = self.start_image(mocks["airs"], mocks["key"])
        if socket.stat().st_uid != USER:
            raise DemoError(f"the service runs as user {socket.stat().st_uid}")

        port = reserve_port(self.cleanup)
        flags = [
            "--upstream",
            mocks["model"],
            "--listen",
            f"127.0.0.1:{port}",
            "--processor",
            f"unix:{socket}",
        ]
        flags = ["--config-yaml", run(self.binary, "envoy-config", *flags)]
        gateway = self.start("envoy", [str(envoy), *flags, "--concurrency", "1", "--disable-hot-restart"])
        gateway.wait_until(lambda: is_serving(port))
        subprocess.run(
            [self.binary, "verify", "--url", f"http://127.0.0.1:{port}", "--model", "m"], check=True
        )

    def start_image(self, airs: str, key: str) -> Path:
        """Runs the image's own command, and returns the socket that the service creates."""
        container = self.build("airs-extproc")
        image = json.loads(run(*self.buildah, "inspect", container))["OCIv1"]["config"]
        admin_port = reserve_port(self.cleanup)
        volume, mount = self.folder / "volume", "/etc/airs-extproc/config"
        volume.mkdir()
        shutil.chown(volume, USER)
        config = {
            "listen": {"grpc": f"unix:{mount}/grpc", "admin": f"127.0.0.1:{admin_port}"},
            "airs": {"endpoint": airs},
            "policies": {"default": {"profile": "block"}},
        }
        (volume / "config.yaml").write_text(json.dumps(config))
        flags = [
            "--isolation",
            "chroot",
            "--volume",
            f"{volume}:{mount}",
            "--env",
            f"PANW_AI_SEC_API_KEY={key}",
        ]
        command = [*self.buildah, "run", *flags, container, "--", *image["Entrypoint"], *image["Cmd"]]
        service = self.start("image", command)
        # buildah passes SIGTERM on to the service, which it could not do with SIGKILL.
        self.cleanup.callback(service.process.wait, timeout=30)
        self.cleanup.callback(service.process.terminate)
        service.wait_until(lambda: is_serving(admin_port, "/readyz"))
        return volume / "grpc"

    def start(self, name: str, command: list[str]) -> Child:
        child = Child(name, command, self.folder)
        self.cleanup.callback(child.stop)
        return child


def main() -> None:
    binary, testkit, envoy = (Path(argument).resolve() for argument in sys.argv[1:])
    try:
        with ExitStack() as cleanup:
            check = ImageCheck(binary, cleanup)
            check.make_stand_ins()
            check.check_build_context()
            check.guard_traffic(testkit, envoy)
    except (DemoError, subprocess.CalledProcessError) as error:
        sys.exit(f"failed: {error}")
    print(f"ok: the image guards traffic as user {USER}")


if __name__ == "__main__":
    main()
