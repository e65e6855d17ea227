"""The command, its API and its guards."""

import base64
import json
import os
import signal
import urllib.request
from urllib.parse import quote

import jsonschema
import openapi_spec_validator
import pytest

from cellgauge.sources.daily_files import write_days
from estimators.packs.simulator import Fault
from tests.brokers import wait_for
from tests.clients import CELLGAUGE, get, running
from tests.stores import MODEL, ORIGIN_S, pack_days, run, statuses

TOKEN, ODD = "s3cret-token", "a/b {c}?é"
BEARER = {"Authorization": f"Bearer {TOKEN}"}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serve")
    (folder / "logs").mkdir()
    options = ("--store", folder / "s.db", "--watch", folder / "logs", "--web-port", 0, *MODEL)
    with running(
        folder / "log", *CELLGAUGE, "serve", *options, env=os.environ | {"CELLGAUGE_WEB_TOKEN": TOKEN}
    ) as process:
        address = process.says("http://").split()[0]
        write_days(folder / "new" / "joint", pack_days(3, (Fault(2, resistance=2.0),)), ORIGIN_S)
        (folder / "new" / "joint").rename(folder / "logs" / "joint")
        run(
            "ingest",
            *write_days(folder / "other", pack_days(1), ORIGIN_S),
            "--battery",
            ODD,
            "--store",
            folder / "s.db",
            *MODEL,
        )
        run("battery", "test", ODD, "--store", folder / "s.db", "--capacity", 95)

        def ask(path):
            status, text = get(f"{address}api/{path}", **BEARER)
            return json.loads(text) if status == 200 else status

        wait_for(
            lambda: (
                [(each["samples"], round(each["soh"] or 0, 2) == 0.95) for each in ask("batteries")][::-1]
                == [(720, True), (2160, False)]
            ),
            lambda: process.output,
        )
        ask.address, ask.store = address, folder / "s.db"
        yield ask
        process.send_signal(signal.SIGTERM)
        assert process.wait() == 0
    assert TOKEN not in process.output
    assert "Traceback" not in process.output


def test_the_list_is_that_of_status_and_is_paged(site):
    assert site("batteries") == list(statuses(site.store).values())
    assert (
        site(f"batteries/{quote(ODD, safe='')}") == site("batteries?offset=1")[0] == site("batteries?status=stale")[0]
    )
    request = urllib.request.Request(f"{site.address}api/batteries?limit=1", headers=BEARER)
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as answer:
        assert (answer.headers["X-Total-Count"], answer.headers["Link"]) == (
            "2",
            '</api/batteries?limit=1&offset=1>; rel="next"',
        )
    assert [each["date"][:10] for each in site("batteries/joint/days?from=2026-03-02&offset=1")] == ["2026-03-03"]
    wrong = (
        "batteries/nobody",
        "batteries?limit=0",
        "batteries?status=x",
        "batteries/joint/days?from=x",
        "batteries/joint/cells/7",
    )
    assert list(map(site, wrong)) == [404, 400, 400, 400, 400]


def test_every_answer_fits_the_description(site):
    described = site("openapi.json")
    openapi_spec_validator.validate(described)
    for path, item in described["paths"].items():
        cell_id = quote(ODD, safe="") if path.endswith("events") else "joint"
        answer = site(path.removeprefix("/api/").format(id=cell_id, cell=2))
        schema = item["get"]["responses"]["200"]["content"]["application/json"]["schema"]
        assert answer
        jsonschema.validate(answer, schema | {"components": described["components"]})
    assert set(site("batteries")[0]) == set(described["components"]["schemas"]["Status"]["properties"])


def test_all_but_the_health_check_needs_the_secret(site):
    basic = {"Authorization": "Basic " + base64.b64encode(f"anyone:{TOKEN}".encode()).decode()}
    wrong = [{}, {"Authorization": "Bearer s3cret"}, {"Authorization": "Basic ???"}, {"Authorization": "Bearer é"}]
    assert {get(site.address + path, **each)[0] for path in ("", "api/fleet", "api/batteries") for each in wrong} == {
        401
    }
    assert [get(site.address, **basic)[0], get(site.address + "healthz")[0]] == [200, 200]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--web-host", "0.0.0.0"), "needs a token or a password"),
        (("--mqtt-source", "json:x"), "give --mqtt"),
        (("--mqtt", "http://me:s3cret@127.0.0.1"), "mqtt://HOST:PORT"),
        (
            ("--mqtt", "mqtt://127.0.0.1", "--mqtt-source", "batmon:a/x", "--mqtt-source", "ovms:b/x"),
            "two sources have the id",
        ),
    ],
)
def test_it_refuses_to_start(tmp_path, options, cause):
    with running(
        tmp_path / "log", *CELLGAUGE, "serve", "--store", tmp_path / "s.db", "--web-port", 0, *options
    ) as process:
        assert process.wait() in (1, 2)
    assert cause in process.output
    assert "s3cret" not in process.output
