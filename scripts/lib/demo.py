"""Starts Envoy, the service, the AIRS emulator and a sample model, and shows what happens to some requests."""

from __future__ import annotations

import argparse
import json
import os
import shlex
import signal
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import urlsplit

import demo_patterns
import demo_scenes
from demo_processes import Child, DemoError, is_serving, reserve_port

CREDENTIALS = ("PANW_AI_SEC_API_KEY", "PANW_AI_SEC_API_TOKEN")
USUAL_PORT = 10000


def main() -> int:
    options = parse_options()
    for ending in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, signal.default_int_handler)
    try:
        with ExitStack() as cleanup:
            return Demo(options, cleanup).run()
    except KeyboardInterrupt:
        print("\nStopped.")
        return 130 if options.once else 0
    except DemoError as error:
        print(f"demo: {error}", file=sys.stderr)
        return 1


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/demo", description=__doc__)
    parser.add_argument("--once", action="store_true", help="exit after the sample exchanges")
    parser.add_argument(
        "--port", type=int, help=f"Envoy's port (default: {USUAL_PORT}, or any if that is taken)"
    )
    parser.add_argument(
        "--profile", metavar="NAME", help=f"use real AIRS with this profile and {CREDENTIALS[0]}"
    )
    parser.add_argument("--region", help="the AIRS tenant's region (default: us)")
    parser.add_argument(
        "--upstream",
        metavar="URL",
        help="use this OpenAI-compatible model server, with the key in UPSTREAM_API_KEY if it needs one",
    )
    parser.add_argument("--model", metavar="NAME", help="the model to ask for (default: the first it lists)")
    options = parser.parse_args()
    if options.profile and not any(os.environ.get(name) for name in CREDENTIALS):
        parser.error(f"--profile needs {' or '.join(CREDENTIALS)}")
    if options.region and not options.profile:
        parser.error("--region needs --profile")
    return options


class Demo:
    def __init__(self, options: argparse.Namespace, cleanup: ExitStack) -> None:
        self.options = options
        self.cleanup = cleanup
        self.folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="airs-extproc-demo-")))
        self.binaries = Path(os.environ["DEMO_BINARIES"])
        self.children: list[Child] = []

    def run(self) -> int:
        kit = self.start_testkit()
        service, config, admin_port = self.start_service(kit)
        port = reserve_port(self.cleanup, self.options.port or USUAL_PORT, or_any=not self.options.port)
        self.start_envoy(port, self.options.upstream or kit["model"], config, "default")
        client = demo_scenes.Client(port, self.options.model, os.environ.get("UPSTREAM_API_KEY"))
        self.introduce()

        # Only the emulator and the sample model are bound to behave as the scenes say.
        is_scripted = not self.options.profile and not self.options.upstream
        surprises = [scene.title for scene in demo_scenes.SCENES if not scene.play(client, is_scripted)]
        if not self.play_patterns(config):
            surprises.append(demo_patterns.TITLE)
        if surprises and is_scripted:
            raise DemoError(f"not as expected: {', '.join(surprises)}\n{service.log()}")
        self.show_audit_line(service)
        self.write_report(service)
        if self.options.once:
            return 0

        self.invite(client, config, admin_port)
        self.follow_audit_log(service)
        return 0

    def play_patterns(self, config: Path) -> bool:
        def start_envoy(upstream: str) -> int:
            port = reserve_port(self.cleanup)
            self.start_envoy(port, upstream, config, "local")
            return port

        return demo_patterns.play(start_envoy)

    def start_testkit(self) -> dict[str, str]:
        answers = [
            word for keyword, text in demo_scenes.ANSWERS.items() for word in ("--say-when", keyword, text)
        ]
        pace = ["--latency-ms", "100", "--delta-characters", "8", "--pace-ms", "25"]
        kit = self.start("testkit", [str(self.binaries / "testkit"), *pace, *answers])
        kit.wait_until(lambda: kit.output().endswith("\n"))
        addresses: dict[str, str] = json.loads(kit.output())
        return addresses

    def start_service(self, kit: dict[str, str]) -> tuple[Child, Path, int]:
        grpc_port, admin_port = reserve_port(self.cleanup), reserve_port(self.cleanup)
        environment = {
            name: value for name, value in os.environ.items() if not name.startswith("AIRS_EXTPROC_")
        }
        if self.options.profile:
            airs = f"{{region: {json.dumps(self.options.region)}}}" if self.options.region else "{}"
        else:
            airs = f"{{endpoint: {json.dumps(kit['airs'])}}}"
            environment = {CREDENTIALS[0]: kit["key"]}
        config = self.folder / "config.yaml"
        config.write_text(f"""\
listen: {{grpc: "127.0.0.1:{grpc_port}", admin: "127.0.0.1:{admin_port}"}}
airs: {airs}
embeddings: {{model_dir: {json.dumps(os.environ["DEMO_EMBEDDING_MODEL"])}}}
policies:
  default:
    profile: {json.dumps(self.options.profile or "mask-block")}
    mask_on_block: true
    on_blocked_context: replace
    semantic:
      prompt: {{deny: [{json.dumps(demo_scenes.DENIED_TOPIC)}]}}
{demo_patterns.POLICY}""")
        command = [str(self.binaries / "airs-extproc"), "serve", "--config", str(config)]
        service = self.start("airs-extproc", command, environment)
        service.wait_until(lambda: is_serving(admin_port, "/readyz"))
        return service, config, admin_port

    def start_envoy(self, port: int, upstream: str, config: Path, policy: str) -> None:
        admin_port = reserve_port(self.cleanup)
        # People have their SDK's base URL at hand, but requests bring their own /v1.
        flags = ["--upstream", upstream.rstrip("/").removesuffix("/v1"), "--config", str(config)]
        flags += ["--listen", f"127.0.0.1:{port}", "--admin", f"127.0.0.1:{admin_port}", "--policy", policy]
        writer = Child(
            "envoy-config", [str(self.binaries / "airs-extproc"), "envoy-config", *flags], self.folder
        )
        envoy_config = self.folder / f"envoy-{policy}.yaml"
        envoy_config.write_text(writer.finish())

        flags = ["--config-path", str(envoy_config), "--concurrency", "1", "--disable-hot-restart"]
        envoy = self.start(f"envoy-{policy}", [os.environ["ENVOY_BIN"], *flags, "--log-level", "warn"])
        envoy.wait_until(lambda: is_serving(admin_port, "/ready") and is_serving(port))

    def start(self, name: str, command: list[str], environment: dict[str, str] | None = None) -> Child:
        child = Child(name, command, self.folder, environment)
        self.cleanup.callback(child.stop)
        self.children.append(child)
        return child

    def introduce(self) -> None:
        model = urlsplit(self.options.upstream).netloc if self.options.upstream else "a sample model"
        print(f"Requests go through Envoy to {model}, and airs-extproc judges both directions.")
        if self.options.profile:
            print(f"Scans go to Prisma AIRS, under the profile {self.options.profile}.")
        else:
            print("Scans go to an emulator, not to Prisma AIRS. It knows only a few trigger strings.")
            print(f"For real verdicts, set {CREDENTIALS[0]} and add --profile NAME.")

    def show_audit_line(self, service: Child) -> None:
        exchanges = len(demo_scenes.SCENES) + (0 if self.options.model else 1)
        service.wait_until(lambda: service.output().count("\n") >= exchanges)
        for line in service.output().splitlines():
            if "semantic_blocked" in line:
                print("\n== Each exchange has an audit line. This one says why the semantic rule matched")
                print(line)

    def write_report(self, service: Child) -> None:
        command = [str(self.binaries / "airs-extproc"), "report", str(service.stdout)]
        # The demo's own folder is deleted when it ends, and the page should outlast it.
        page = self.binaries.parent / "demo-report.html"
        page.write_text(Child("report", command, self.folder).finish())
        print(f"\n== `airs-extproc report` has turned the audit lines into a page: {page}")

    def invite(self, client: demo_scenes.Client, config: Path, admin_port: int) -> None:
        key = ' -H "authorization: Bearer $UPSTREAM_API_KEY"' if client.key else ""
        message: demo_scenes.Message = {"role": "user", "content": demo_scenes.INJECTION}
        body = shlex.quote(json.dumps(client.request_body([message], streamed=False)))
        print(
            f"""
Try it:

  curl -i http://127.0.0.1:{client.port}{demo_scenes.PATH} -H 'content-type: application/json'{key} \\
    -d {body}

Config:  {config} (edits apply at once)
Metrics: http://127.0.0.1:{admin_port}/metrics
Audit lines and logs appear below. Ctrl-C stops everything.
""",
            flush=True,
        )

    def follow_audit_log(self, service: Child) -> None:
        with service.stdout.open() as audit_log, service.stderr.open() as log:
            for file in (audit_log, log):
                file.seek(0, os.SEEK_END)
            while True:
                print(audit_log.read() + log.read(), end="", flush=True)
                for child in self.children:
                    child.check_running()
                time.sleep(0.2)


if __name__ == "__main__":
    sys.exit(main())
