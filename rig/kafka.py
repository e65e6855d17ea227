"""Apache Kafka in KRaft mode on loopback, from the jars that Maven fetches."""

import asyncio
import base64
import hashlib
import os
import shutil
import socket
import subprocess
import tempfile
import time
import uuid
from pathlib import Path

from streams.kafka.connection import BrokerError, Connection

POM = Path(__file__).with_name("pom.xml")
JAVA = ["java", "-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData"]
SETTINGS = {
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "PLAINTEXT",
    "auto.create.topics.enable": "false",
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 1000,
    "offsets.topic.num.partitions": 1,
    "transaction.state.log.num.partitions": 1,
    "transaction.state.log.min.isr": 1,
    "log.cleaner.backoff.ms": 500,
    "log.cleaner.dedupe.buffer.size": 16 << 20,
    "log.index.size.max.bytes": 1 << 20,
    "broker.heartbeat.interval.ms": 500,
    "broker.session.timeout.ms": 6000,
    "num.network.threads": 1,
    "num.io.threads": 2,
    "background.threads": 2,
}


class KafkaUnavailable(Exception):
    pass


def jars() -> Path:
    """The folder of Kafka's jars, fetched once into the user's cache."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cellgauge-tests"
    folder = cache / f"kafka-{hashlib.sha256(POM.read_bytes()).hexdigest()[:12]}"
    if not shutil.which("java"):
        raise KafkaUnavailable("Apache Kafka needs Java 17 or later")
    if not folder.is_dir():
        if not shutil.which("mvn"):
            raise KafkaUnavailable("Apache Kafka's jars are fetched with Maven, which is not installed")
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            fetched = Path(scratch, "jars")
            goal = ["dependency:copy-dependencies", "-DincludeScope=runtime", f"-DoutputDirectory={fetched}"]
            maven = subprocess.run(["mvn", "-B", "-q", "-f", POM, *goal], capture_output=True, text=True)
            if maven.returncode:
                raise KafkaUnavailable(f"Maven could not fetch Apache Kafka:\n{maven.stdout[-2000:]}")
            if not folder.is_dir():
                fetched.rename(folder)
    return folder


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class KafkaCluster:
    """`brokers` processes, of which the first is also the controller.

    `listeners` maps the names of further listeners on that node to their security protocols; `ports` has their ports.
    """

    def __init__(
        self,
        folder: Path,
        brokers: int = 1,
        listeners: dict[str, str] | None = None,
        settings: dict[str, object] | None = None,
    ) -> None:
        self.folder, self._classpath = Path(folder), str(jars() / "*")
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        self._plain_ports = [free_port() for _ in range(brokers)]
        self.address = ",".join(f"127.0.0.1:{port}" for port in self._plain_ports)
        protocols = {"PLAINTEXT": "PLAINTEXT", "CONTROLLER": "PLAINTEXT", **(listeners or {})}
        self.ports = {name: free_port() for name in protocols if name != "PLAINTEXT"}
        cluster_id = base64.urlsafe_b64encode(b"\0" + uuid.uuid4().bytes[1:]).decode().rstrip("=")
        for node, port in enumerate(self._plain_ports):
            ports = {"PLAINTEXT": port, **(self.ports if node == 0 else {})}
            properties = {
                **SETTINGS,
                "node.id": node,
                "process.roles": "broker" if node else "broker,controller",
                "controller.quorum.voters": f"0@127.0.0.1:{self.ports['CONTROLLER']}",
                "listeners": ",".join(f"{name}://127.0.0.1:{port}" for name, port in ports.items()),
                "listener.security.protocol.map": ",".join(f"{name}:{kind}" for name, kind in protocols.items()),
                "log.dirs": self.folder / f"data-{node}",
                "offsets.topic.replication.factor": brokers,
                "transaction.state.log.replication.factor": brokers,
                "min.insync.replicas": max(1, brokers - 1),
                **(settings or {}),
            }
            file = self.folder / f"{node}.properties"
            file.write_text("".join(f"{name}={value}\n" for name, value in properties.items()))
            formatted = subprocess.run(
                self._java("kafka.tools.StorageTool", "format", "-t", cluster_id, "-c", file), capture_output=True
            )
            assert formatted.returncode == 0, (formatted.stdout + formatted.stderr).decode()

    def __enter__(self) -> "KafkaCluster":
        try:
            self.start(*range(len(self._plain_ports)))
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for node in list(self._processes):
            self.kill(node)
        for data in self.folder.glob("data-*"):
            shutil.rmtree(data)

    def start(self, *nodes: int) -> None:
        for node in nodes:
            with (self.folder / f"{node}.log").open("ab") as log:
                command = self._java("kafka.Kafka", self.folder / f"{node}.properties")
                self._processes[node] = subprocess.Popen(command, stdout=log, stderr=log)
        deadline = time.monotonic() + 300
        for node in nodes:
            while not self._serves(node):
                alive = self._processes[node].poll() is None
                assert alive and time.monotonic() < deadline, (self.folder / f"{node}.log").read_text()[-4000:]  # noqa: PT018
                time.sleep(0.3)

    def kill(self, node: int) -> None:
        process = self._processes.pop(node)
        process.kill()
        process.wait()

    def _serves(self, node: int) -> bool:
        try:
            cluster = asyncio.run(Connection(f"127.0.0.1:{self._plain_ports[node]}").probe())
        except BrokerError:
            return False
        return cluster.brokers >= len(self._processes)

    def _java(self, *arguments: object) -> list[str]:
        return [*JAVA, "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn", "-cp", self._classpath, *map(str, arguments)]
