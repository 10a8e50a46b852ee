"""How to set up and run each pinned agent, and how a model asks it to read and write files."""

import json
import os
import signal
import subprocess
from dataclasses import dataclass
from pathlib import Path

from replies import Call

KEY = "made-up-key"
PATIENCE_SECONDS = 300


@dataclass
class Turn:
    exit_code: int
    shown: str


class Agent:
    """One conversation, with a home and a working folder of its own."""

    name = ""

    def __init__(self, folder, url):
        self.packages = Path(os.environ["AGENTS_FOLDER"], "node_modules")
        self.runtime = Path(os.environ["AGENTS_FOLDER"], "runtime/node_modules/node/bin")
        self.folder, self.url = folder, url
        self.home, self.work = folder / "home", folder / "work"
        for path in (self.home, self.work, folder / "tmp"):
            path.mkdir()
        self.turns = 0
        self.environment = {
            "HOME": str(self.home),
            "TMPDIR": str(folder / "tmp"),
            "PATH": f"{self.runtime}:/usr/bin:/bin",
            "NO_COLOR": "1",
        }
        self.configure()

    def send(self, prompt):
        command = self.command(prompt, resumes=self.turns > 0)
        self.turns += 1
        output = self.folder / f"turn-{self.turns}.out"
        with output.open("w") as file:
            process = subprocess.Popen(
                command,
                cwd=self.work,
                env=self.environment,
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                start_new_session=True,
            )
        try:
            return Turn(process.wait(PATIENCE_SECONDS), output.read_text())
        except subprocess.TimeoutExpired:
            raise AssertionError(f"the agent did not finish:\n{output.read_text()}") from None
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()

    def write_setting(self, path, text):
        (self.home / path).parent.mkdir()
        (self.home / path).write_text(text)

    def node(self, script):
        return [str(self.runtime / "node"), str(self.packages / script)]


class Codex(Agent):
    name = "codex"

    def configure(self):
        self.environment |= {"OPENAI_API_KEY": KEY, "CODEX_API_KEY": KEY}
        self.write_setting(
            ".codex/config.toml",
            f"""\
{self.provider()}
check_for_update_on_startup = false
analytics.enabled = false
feedback.enabled = false
features = {{plugins = false, apps = false, daemon_auto_start = false, daemon_updates = false}}
""",
        )

    def provider(self):
        entry = f'name = "gateway", base_url = "{self.url}/v1", env_key = "OPENAI_API_KEY", wire_api = "responses"'
        return f'model_provider = "gateway"\nmodel_providers.gateway = {{{entry}}}'

    def command(self, prompt, resumes):
        flags = ["--skip-git-repo-check", "-s", "workspace-write", *(["resume", "--last"] if resumes else [])]
        return [*self.node("@openai/codex/bin/codex.js"), "exec", *flags, prompt]

    def read(self, name):
        return Call("exec", f"text((await tools.exec_command({{cmd: 'cat {name}', login: false}})).output)")

    def write(self, name, line):
        return self.patch(f"*** Add File: {name}\n+{line}")

    def edit(self, name, old_line, new_line):
        return self.patch(f"*** Update File: {name}\n@@\n-{old_line}\n+{new_line}")

    def patch(self, change):
        patch = json.dumps(f"*** Begin Patch\n{change}\n*** End Patch", ensure_ascii=False)
        return Call("exec", f"text(await tools.apply_patch({patch}))")


class ClaudeCode(Agent):
    name = "claude"

    def configure(self):
        switches = ["DISABLE_TELEMETRY", "DISABLE_AUTOUPDATER", "DISABLE_ERROR_REPORTING"]
        self.environment |= dict.fromkeys([*switches, "CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC"], "1")
        self.environment |= {"ANTHROPIC_BASE_URL": self.url, "ANTHROPIC_API_KEY": KEY}

    def command(self, prompt, resumes):
        processor = {"x86_64": "x64", "aarch64": "arm64"}[os.uname().machine]
        binary = self.packages / f"@anthropic-ai/claude-code-linux-{processor}/claude"
        return [
            str(binary),
            "-p",
            prompt,
            "--permission-mode",
            "acceptEdits",
            *(["--continue"] if resumes else []),
        ]

    def read(self, name):
        return Call("Read", {"file_path": str(self.work / name)})

    def write(self, name, line):
        return Call("Write", {"file_path": str(self.work / name), "content": f"{line}\n"})

    def edit(self, name, old_line, new_line):
        return Call(
            "Edit", {"file_path": str(self.work / name), "old_string": old_line, "new_string": new_line}
        )


class GeminiCli(Agent):
    name = "gemini"

    def configure(self):
        self.environment |= {
            "GEMINI_API_KEY": KEY,
            "GOOGLE_GEMINI_BASE_URL": self.url,
            "GEMINI_CLI_NO_RELAUNCH": "true",
        }
        settings = {
            "security": {"auth": {"selectedType": "gemini-api-key"}},
            "privacy": {"usageStatisticsEnabled": False},
            "telemetry": {"enabled": False},
            "general": {"enableAutoUpdate": False, "enableAutoUpdateNotification": False},
        }
        self.write_setting(".gemini/settings.json", json.dumps(settings))

    def command(self, prompt, resumes):
        flags = ["--skip-trust", "--approval-mode", "auto_edit", *(["--resume", "latest"] if resumes else [])]
        return [*self.node("@google/gemini-cli/bundle/gemini.js"), *flags, "-p", prompt]

    def read(self, name):
        return Call("read_file", {"file_path": name})

    def write(self, name, line):
        return Call("write_file", {"file_path": name, "content": f"{line}\n"})

    def edit(self, name, old_line, new_line):
        change = {"instruction": "Change the line.", "old_string": old_line, "new_string": new_line}
        return Call("replace", {"file_path": name, **change})


AGENTS = {agent.name: agent for agent in (Codex, ClaudeCode, GeminiCli)}
