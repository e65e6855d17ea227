"""The image and the compose file's services without Docker: the same steps, commands and settings, as processes.

Paths in the image move under a folder, and every address moves to a free port on loopback.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import yaml

from rig.kafka import free_port
from tests.brokers import ROOT, wait_for
from tests.clients import running

COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
SERVICES = COMPOSE["services"]
STEPS = re.findall(r"^([A-Z]+) (.*)", (ROOT / "deploy" / "Dockerfile").read_text(), re.MULTILINE)


class Image:
    def __init__(self, root):
        self.root = self.folder = root
        inherited = {name: value for name, value in os.environ.items() if not name.startswith(("CELLGAUGE_", "PYTHON"))}
        self.environment = {**inherited, "PATH": f"{Path(sys.executable).parent}:{os.defpath}"}
        self.environment["PIP_COMPILE"] = "false"  # halves the time of the install
        for kind, text in STEPS:
            self._step(kind, self.moved(text))

    def moved(self, text):
        text = re.sub(r"(?<![\w/])/(usr/src|opt|var/lib|var/cache)/cellgauge", lambda m: f"{self.root}{m[0]}", text)
        return text.replace("-o 10001", f"-o {os.getuid()}").replace("-g 10001", f"-g {os.getgid()}")

    def _step(self, kind, text):
        if kind == "COPY":
            source, target = text.split()
            assert source == "."
            Path(target).mkdir(parents=True)
            for name in re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE):
                if (ROOT / name).is_dir():
                    shutil.copytree(ROOT / name, Path(target, name), ignore=shutil.ignore_patterns("__pycache__"))
                else:
                    shutil.copy(ROOT / name, target)
        elif kind == "RUN":
            done = subprocess.run(
                text, shell=True, cwd=self.folder, env=self.environment, capture_output=True, text=True
            )
            assert done.returncode == 0, f"{text}\n{done.stdout[-3000:]}{done.stderr[-3000:]}"
        elif kind == "ENV":
            pairs = shlex.split(text.replace("$PATH", self.environment["PATH"]))
            self.environment |= dict(pair.split("=", 1) for pair in pairs)
        elif kind == "WORKDIR":
            self.folder = text
        elif kind == "ENTRYPOINT":
            self.entrypoint = json.loads(text)
        else:
            assert kind in ("FROM", "USER", "CMD"), f"{kind} is not imitated here"


class Service:
    """One container of a cellgauge service. `variables` are those that compose would fill in."""

    def __init__(self, name, image, addresses, stack, services=SERVICES, **variables):
        self._settings, self._image, self.port = services[name], image, free_port()
        self._addresses = addresses | {"0.0.0.0": "127.0.0.1"}
        self._addresses |= {
            value: str(self.port) for key, value in self._settings["environment"].items() if "PORT" in key
        }
        environment = {
            key: self._local(re.sub(r"\$\{(\w+):-(.*?)}", lambda m: str(variables.get(m[1], m[2])), value))
            for key, value in self._settings["environment"].items()
        }
        self._options = {"cwd": image.folder, "env": image.environment | environment}
        entrypoint = [
            self._local(each).replace("$$", "$") for each in self._settings.get("entrypoint", image.entrypoint)
        ]
        command = (*entrypoint, *self._settings["command"])
        self.process = stack.enter_context(running(image.root / f"{name}-{self.port}.log", *command, **self._options))

    def _local(self, text):
        pattern = "|".join(map(re.escape, self._addresses))
        return self._image.moved(re.sub(pattern, lambda found: self._addresses[found[0]], text))

    def healthy(self):
        assert self.process.poll() is None, self.process.output
        kind, *command = map(self._local, self._settings["healthcheck"]["test"])
        assert kind == "CMD"
        return subprocess.run(command, capture_output=True, **self._options).returncode == 0

    def wait_until_healthy(self, sign):
        """The log's `sign` comes first, since running the health check again and again would slow the start."""
        self.process.says(sign)
        wait_for(self.healthy, lambda: f"health:\n{self.process.output}")
        return self


def kafka_settings():
    """The broker's settings as its image would write them, without those that name addresses and paths."""
    settings = {key[6:].lower().replace("_", "."): value for key, value in SERVICES["kafka"]["environment"].items()}
    placed = ("node.id", "controller.quorum.voters", "listeners", "advertised.listeners", "log.dirs")
    return {key: value for key, value in settings.items() if key not in placed}
