"""Envoy, the service and the AIRS emulator, in front of a scripted model."""

import json
import os
from pathlib import Path

from demo_processes import Child, is_serving, reserve_port
from model import Model


class Gateway:
    def __init__(self, folder, policy, cleanup):
        self.folder, self.cleanup = folder, cleanup
        self.binaries = Path(os.environ["BINARIES"])
        self.model = Model(folder / "model.jsonl")
        cleanup.callback(self.model.stop)
        self.start_service(policy)
        self.start_envoy()

    def audit_lines(self):
        return [json.loads(line) for line in self.service.output().splitlines()]

    def start_service(self, policy):
        kit = self.start("testkit", [str(self.binaries / "testkit")])
        kit.wait_until(lambda: kit.output().endswith("\n"))
        emulator = json.loads(kit.output())
        grpc_port, admin_port = reserve_port(self.cleanup), reserve_port(self.cleanup)
        config = {
            "listen": {"grpc": f"127.0.0.1:{grpc_port}", "admin": f"127.0.0.1:{admin_port}"},
            "airs": {"endpoint": emulator["airs"]},
            "policies": {"default": policy},
        }
        (self.folder / "config.yaml").write_text(json.dumps(config))
        self.service = self.start(
            "airs-extproc", self.command("serve"), {"PANW_AI_SEC_API_KEY": emulator["key"]}
        )
        self.service.wait_until(lambda: is_serving(admin_port, "/readyz"))

    def start_envoy(self):
        port, admin_port = reserve_port(self.cleanup), reserve_port(self.cleanup)
        flags = [
            "--upstream",
            self.model.url,
            "--listen",
            f"127.0.0.1:{port}",
            "--admin",
            f"127.0.0.1:{admin_port}",
        ]
        config = self.folder / "envoy.yaml"
        config.write_text(Child("envoy-config", self.command("envoy-config", *flags), self.folder).finish())
        flags = [
            "--config-path",
            str(config),
            "--concurrency",
            "1",
            "--disable-hot-restart",
            "--log-level",
            "warn",
        ]
        envoy = self.start("envoy", [os.environ["ENVOY_BIN"], *flags])
        envoy.wait_until(lambda: is_serving(admin_port, "/ready") and is_serving(port))
        self.url = f"http://127.0.0.1:{port}"

    def command(self, name, *flags):
        return [
            str(self.binaries / "airs-extproc"),
            name,
            "--config",
            str(self.folder / "config.yaml"),
            *flags,
        ]

    def start(self, name, command, environment=None):
        child = Child(name, command, self.folder, environment)
        self.cleanup.callback(child.stop)
        return child
