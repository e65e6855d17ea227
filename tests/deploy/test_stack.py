"""Build the image's contents, run the stack on Apache Kafka, and ask a real Prometheus every dashboard's queries."""

import json
import math
import re
import shutil
import time
from contextlib import ExitStack
from types import SimpleNamespace
from urllib.parse import urlencode

import pytest
import yaml

from rig.kafka import KafkaCluster, free_port
from tests.bridges import burst
from tests.brokers import ROOT, wait_for
from tests.clients import get, running
from tests.deploy.mqtt import client, mosquitto
from tests.deploy.stack import SERVICES, Image, Service, kafka_settings
from tests.deploy.tools import needed

pytestmark = [pytest.mark.deploy, pytest.mark.timeout(1800)]
PACKS, CELLS = 2, 8  # the packs are among the cells


def start_prometheus(stack, program, folder, workers):
    """On the stack's own configuration, but quicker, and with the workers' addresses in place of Docker's DNS."""
    shutil.copytree(ROOT / "deploy" / "prometheus", folder)
    config, address = yaml.safe_load((folder / "prometheus.yml").read_text()), f"127.0.0.1:{free_port()}"
    config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    (job,) = config["scrape_configs"]
    del job["dns_sd_configs"]
    job["static_configs"] = [{"targets": [f"127.0.0.1:{worker.port}" for worker in workers]}]
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    # Both paths are given, because Debian's build defaults to the system's configuration and storage.
    paths = (f"--config.file={folder / 'prometheus.yml'}", f"--storage.tsdb.path={folder / 'data'}")
    stack.enter_context(running(folder / "log", program, *paths, f"--web.listen-address={address}")).says("is ready")

    def ask(path, **parameters):
        status, text = get(f"http://{address}/api/v1/{path}?{urlencode(parameters)}")
        assert status == 200, f"{parameters}: {text}"
        return json.loads(text)["data"]

    return ask


@pytest.fixture(scope="module")
def stack(kafka_jars, postgres, tmp_path_factory):
    prometheus, folder = needed("prometheus"), tmp_path_factory.mktemp("stack")
    with ExitStack() as cleanup:
        cleanup.callback(shutil.rmtree, folder / "opt", ignore_errors=True)
        image = Image(folder)
        kafka = KafkaCluster(
            tmp_path_factory.mktemp("kafka"), listeners={"HOST": "PLAINTEXT"}, settings=kafka_settings()
        )
        cleanup.enter_context(kafka)

        addresses = {
            "kafka:29092": kafka.address,
            SERVICES["serve"]["environment"]["CELLGAUGE_STORE"]: postgres.new_database(),
        }

        def start(name, **variables):
            return Service(name, image, addresses, cleanup, **variables)

        page, first = start("serve"), start("worker")
        first.wait_until_healthy("Ready")
        replay = start("replay", FLEET_CELLS=CELLS - PACKS, FLEET_PACKS=PACKS, FLEET_SPEED=1200)
        wait_for(
            lambda: "cellgauge_cell_soc{" in get(f"http://127.0.0.1:{first.port}/metrics")[1],
            lambda: replay.process.output,
        )
        workers = [first, start("worker")]
        ask = start_prometheus(cleanup, prometheus, folder / "prometheus", workers)
        workers[1].wait_until_healthy("Ready")
        yield SimpleNamespace(
            ask=ask, workers=workers, page=page.wait_until_healthy("http://"), replay=replay, image=image
        )


def values(stack, expression):
    return [float(each["value"][1]) for each in stack.ask("query", query=expression)["result"]]


def test_scaling_shares_the_cells_and_leaves_no_stale_series(stack):
    def shared():
        counts = values(stack, "count by (instance) (cellgauge_cell_soc)")
        return len(counts) == 2 and sum(counts) == CELLS

    wait_for(shared, "both workers to show their own cells and no others")
    assert values(stack, "count by (cell_id) (cellgauge_cell_soc)") == [1] * CELLS
    for worker in stack.workers:
        assert all(json.loads(line)["message"] for line in worker.process.output.splitlines())


def test_the_page_shows_the_fleet(stack):
    address, password = (
        f"http://127.0.0.1:{stack.page.port}/api/fleet",
        (stack.image.root / "var/cache/cellgauge/password").read_text(),
    )
    wait_for(
        lambda: json.loads(get(address, Authorization=f"Bearer {password.strip()}")[1])["cells"] == CELLS, "all cells"
    )
    assert get(address)[0] == 401
    assert stack.replay.process.poll() is None, stack.replay.process.output


def test_the_home_s_one_service_reads_its_bridge(stack, tmp_path):
    services = yaml.safe_load((ROOT / "deploy" / "home" / "docker-compose.yml").read_text())["services"]
    (tmp_path / "password").write_text("home\n")
    with mosquitto(tmp_path / "mosquitto") as broker, client(broker) as own, ExitStack() as cleanup:
        addresses = {
            "mqtt://host.docker.internal:1883": broker.url,
            "/run/secrets/web-password": str(tmp_path / "password"),
        }
        service = Service("serve", stack.image, addresses, cleanup, services).wait_until_healthy("Connected to")
        own.send(burst("esphome-jk"))
        address = f"http://127.0.0.1:{service.port}/api/batteries/jk-bms"
        wait_for(lambda: get(address, Authorization="Bearer home")[0] == 200, lambda: service.process.output)


@pytest.mark.parametrize("name", ["fleet", "cell", "packs", "pack", "pipeline"])
def test_every_dashboard_query_returns_data(stack, name):
    dashboard = json.loads((ROOT / "deploy" / "grafana" / "dashboards" / f"{name}.json").read_text())
    cell = "simulated-pack-1" if name == "pack" else "simulated-001"
    for variable in dashboard["templating"].get("list", ()):
        metric, label = variable["query"].removeprefix("label_values(").removesuffix(")").split(", ")
        wait_for(lambda: cell in stack.ask(f"label/{label}/values", **{"match[]": metric}), "the variable")  # noqa: B023

    def has_data(target):
        expression = target["expr"].replace("$__rate_interval", "1m").replace("$cell", cell).replace("$pack", cell)
        if target["instant"]:
            return any(map(math.isfinite, values(stack, expression)))
        found = stack.ask("query_range", query=expression, start=time.time() - 300, end=time.time(), step=2)["result"]
        return any(math.isfinite(float(value)) for series in found for _, value in series["values"])

    targets = [target for panel in dashboard["panels"] for target in panel["targets"]]
    assert len(targets) >= 10
    for target in targets:
        wait_for(lambda: has_data(target), f"data for {target['expr']}")  # noqa: B023


def test_every_alert_rule_reads_series_that_exist(stack):
    rules = [rule for group in stack.ask("rules")["groups"] for rule in group["rules"]]
    names = {name for rule in rules for name in re.findall(r"cellgauge_\w+", rule["query"])}
    assert len(names) >= 8
    wait_for(lambda: names <= set(stack.ask("label/__name__/values")), f"all of {names}")
    assert {rule["health"] for rule in rules} == {"ok"}
