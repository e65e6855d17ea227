"""A Mosquitto broker on loopback, from the system's package."""

import getpass
import os
import shutil
import socket
import subprocess
import time
from pathlib import Path
from typing import Self

from rig.kafka import free_port

USER, PASSWORD = "owner", "s3cret/p@ss word"
_START_S = 60


class MosquittoUnavailable(Exception):
    pass


class Mosquitto:
    """It runs within a `with` block. Anyone may use `port`; `tls_port` needs TLS, with `ca_file`, and the password."""

    def __init__(self, folder: Path) -> None:
        if not (program := shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")):
            raise MosquittoUnavailable("Mosquitto is not installed")
        self._program, self._folder, self.port, self.tls_port = program, folder, free_port(), free_port()
        self.url, self.ca_file, key = f"mqtt://127.0.0.1:{self.port}", folder / "ca.pem", folder / "key.pem"
        folder.mkdir(parents=True, exist_ok=True)
        certificate = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
        certificate += ["-subj", "/CN=localhost", "-addext", "subjectAltName=IP:127.0.0.1"]
        subprocess.run([*certificate, "-keyout", key, "-out", self.ca_file], check=True, capture_output=True)
        subprocess.run(["mosquitto_passwd", "-b", "-c", folder / "passwords", USER, PASSWORD], check=True)
        settings = [f"user {getpass.getuser()}", "per_listener_settings true", "max_queued_messages 100000"]
        settings += ["persistence true", f"persistence_location {folder}/"]
        settings += [f"listener {self.port} 127.0.0.1", "allow_anonymous true"]
        settings += [f"listener {self.tls_port} 127.0.0.1", f"password_file {folder / 'passwords'}"]
        (folder / "mosquitto.conf").write_text("\n".join([*settings, f"certfile {self.ca_file}", f"keyfile {key}", ""]))

    def __enter__(self) -> Self:
        with (self._folder / "log").open("ab") as log:
            self._process = subprocess.Popen([self._program, "-c", self._folder / "mosquitto.conf"], stderr=log)
        end_s = time.monotonic() + _START_S
        while True:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self.tls_port)) == 0:
                    return self
            if self._process.poll() is not None or time.monotonic() > end_s:
                raise RuntimeError(f"Mosquitto did not start:\n{(self._folder / 'log').read_text()}")
            time.sleep(0.02)

    def __exit__(self, *_: object) -> None:
        self._process.terminate()
        self._process.wait()
