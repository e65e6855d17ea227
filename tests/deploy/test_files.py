"""The deployment's files, against their schemas, their own tools and each other."""

import json
import re
import runpy
import subprocess
import sys
import tarfile
from pathlib import Path

import jsonschema
import pytest
import yaml

from tests.brokers import ROOT
from tests.deploy.stack import SERVICES, STEPS
from tests.deploy.tools import needed

DEPLOY = ROOT / "deploy"


def succeeds(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.deploy
def test_the_compose_file_fits_its_schema():
    checker = Path(sys.executable).with_name("check-jsonschema")
    files = (ROOT / "docker-compose.yml", DEPLOY / "home" / "docker-compose.yml")
    assert "ok" in succeeds(checker, "--builtin-schema", "vendor.compose-spec", *files)


@pytest.mark.deploy
def test_systemd_accepts_the_unit(tmp_path):
    text = (
        (DEPLOY / "home" / "cellgauge.service")
        .read_text()
        .replace("/opt/cellgauge/bin", str(Path(sys.executable).parent))
    )
    (tmp_path / "cellgauge.service").write_text(text)
    done = subprocess.run(
        [needed("systemd-analyze"), "verify", tmp_path / "cellgauge.service"], capture_output=True, text=True
    )
    assert (done.returncode, "cellgauge" in done.stderr) == (0, False), done.stderr


@pytest.mark.deploy
def test_promtool_accepts_the_configuration_and_each_alert_fires_in_its_case():
    promtool, cases = needed("promtool"), Path(__file__).with_name("alert_cases.yml")
    assert "SUCCESS" in succeeds(promtool, "check", "config", DEPLOY / "prometheus" / "prometheus.yml")
    assert "SUCCESS" in succeeds(promtool, "test", "rules", cases)
    checks = [check for case in yaml.safe_load(cases.read_text())["tests"] for check in case["alert_rule_test"]]
    alerts = re.findall(r"alert: (\w+)", (DEPLOY / "prometheus" / "alerts.yml").read_text())
    assert {check["alertname"] for check in checks if check.get("exp_alerts")} == set(alerts)


@pytest.mark.deploy
def test_the_asyncapi_document_fits_the_specification(tmp_path):
    archive = succeeds(needed("npm"), "pack", "--silent", "@asyncapi/specs@6.11.1", cwd=tmp_path).strip()
    with tarfile.open(tmp_path / archive) as package:
        schema = json.load(package.extractfile("package/schemas/3.0.0-without-$id.json"))
    validator = jsonschema.Draft7Validator(schema)
    document = json.loads((ROOT / "docs" / "schemas" / "asyncapi.json").read_text(encoding="utf-8"))
    validator.validate(document)
    assert not validator.is_valid({**document, "operations": {"send": {"action": "sing"}}})


def test_the_dashboards_are_those_of_their_generator():
    found = {path.name: path.read_text(encoding="utf-8") for path in (DEPLOY / "grafana" / "dashboards").iterdir()}
    made = runpy.run_path(str(DEPLOY / "grafana" / "generate.py"))["documents"]()
    assert found == made, "run `python deploy/grafana/generate.py`"
    files = (DEPLOY / "grafana" / "provisioning" / "datasources").iterdir()
    sources = {source["uid"] for path in files for source in yaml.safe_load(path.read_text())["datasources"]}
    panels = [panel for text in found.values() for panel in json.loads(text)["panels"]]
    assert {panel["datasource"]["uid"] for panel in panels} == sources


@pytest.mark.parametrize("name", SERVICES)
def test_a_service_is_pinned_restarted_and_on_loopback(name):
    service = SERVICES[name]
    assert re.search(r":v?\d+\.\d+\.\d+|postgres:\d+\.\d+", service.get("image") or dict(STEPS)["FROM"])
    assert service["restart"] == "unless-stopped"
    assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
    assert not [key for key in service.get("environment", ()) if "PASSWORD" in key]
    assert all("healthcheck" in SERVICES[other] for other in service.get("depends_on", ()))
    assert all((ROOT / volume.split(":")[0]).is_dir() for volume in service.get("volumes", ()) if volume[0] == ".")


def test_workers_can_scale_and_be_found_and_are_not_root():
    worker = SERVICES["worker"]
    (job,) = yaml.safe_load((DEPLOY / "prometheus" / "prometheus.yml").read_text())["scrape_configs"]
    (discovery,) = job["dns_sd_configs"]
    assert (discovery["names"], str(discovery["port"])) == (["worker"], worker["environment"]["CELLGAUGE_METRICS_PORT"])
    assert not {"ports", "container_name"} & worker.keys()
    assert dict(STEPS)["USER"] == "10001:10001"
    assert (
        f"//{worker['environment']['CELLGAUGE_BROKER']},"
        in SERVICES["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"]
    )
