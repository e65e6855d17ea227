"""Two simulated years in PostgreSQL: on the page of `serve` in Chromium, and in Grafana's queries."""

import json
import re
import time
from contextlib import closing
from dataclasses import replace

import psycopg
import pytest
from playwright.sync_api import expect
from sqlalchemy import select

from cellgauge.sources.daily_files import pack_table, write_table
from cellgauge.store.database import Database
from cellgauge.store.schema import batteries
from estimators import simulator
from estimators.interface import Recording
from estimators.packs.simulator import DAY_S, Fault
from tests.brokers import ROOT
from tests.deploy.mqtt import serve
from tests.deploy.tools import opened
from tests.stores import MODEL, pack_days, run

pytestmark = pytest.mark.deploy
MARKUP = "<img src=x onerror=alert(1)>'\"&#"


@pytest.fixture(scope="module")
def fleet(postgres, tmp_path_factory):
    store, folder = postgres.new_database(), tmp_path_factory.mktemp("years")
    cell = simulator.Cell(fade_per_cycle=3e-4)
    old = simulator.simulate(
        730 * DAY_S, cell, initial_soc=0.8, step_s=120, soc_window=(0.2, 0.9), rest_s=76_000
    ).recording
    faults = (Fault(41, capacity=0.9), Fault(66, resistance=1.7))
    logs = {
        "old": (old, ("--chemistry", "nmc", "--capacity", simulator.CAPACITY_AH, "--initial-soh", 1)),
        MARKUP: (Recording.joined(pack_days(20, faults, cells=88)), MODEL),
        "wrong": (Recording.joined(pack_days(4, chemistry="lfp")), MODEL),
        "new": (replace(pack_days(4)[3][-5:], cell_voltages_v=None), (*MODEL, "--series", 6)),
    }
    for name, (log, options) in logs.items():
        path = write_table(folder / "log.csv", pack_table(log, time.time() // 1 - log.time_s[-1]))
        run("ingest", path, "--battery", name, "--store", store, *options)
    with closing(Database(store)) as database, database.writing() as connection:
        row = dict(connection.execute(select(batteries).where(batteries.c.cell_id == "new")).mappings().one())
        connection.execute(batteries.insert(), [row | {"id": -n, "cell_id": f"spare-{n:04}"} for n in range(1, 9997)])
    return store


@pytest.fixture(scope="module")
def site(fleet, tmp_path_factory):
    with serve(tmp_path_factory.mktemp("serve"), "--store", fleet, sign="http://") as service:
        yield service.address


def texts(page, chart):
    return page.locator(f"#{chart} text").all_text_contents()


@pytest.mark.parametrize("width", [1300, 390])
def test_a_pack_with_its_actions_and_its_cells_past(browser, site, width, tmp_path):
    with opened(browser, site, width) as page:
        expect(page.locator("#cell-id")).to_have_text(MARKUP)
        expect(page.get_by_role("button", name="10,000 batteries")).to_be_visible()
        expect(page.locator("#pack-findings .action").first).to_contain_text("joints")
        assert len(texts(page, "pack-capacity")) >= 6
        marked = [
            page.locator(f"#pack-{name} .bars.marked").last.get_attribute("d").count("M")
            for name in ("capacity", "resistance", "leak")
        ]
        assert marked == [1, 1, 0]
        page.locator("#pack-rows tr[data-number='66']").click()
        expect(page.locator("#past-cell")).to_have_text("Cell 66 against the pack")
        assert page.locator("#past-resistance .band").evaluate("shape => shape.getBBox().width") > 100
        clipped = (
            "each => each.filter(one => one.scrollWidth > one.clientWidth + 1).map(one => one.outerHTML.slice(0, 80))"
        )
        assert page.locator("html, section, .scroll, td, dd").evaluate_all(clipped) == []
        assert page.locator("main img").count() == 0
        page.screenshot(path=tmp_path / "page.png", full_page=True)


def test_years_of_health_with_dates_and_why_a_figure_is_missing(browser, site, tmp_path):
    with opened(browser, site) as page:
        page.evaluate("location.hash = 'cell=old'")
        expect(page.locator("#cell-evidence")).to_contain_text(re.compile(r"end of life about \w+ 20\d\d"))
        assert len({year for text in texts(page, "health-chart") for year in re.findall(r"20\d\d", text)}) >= 3
        assert page.locator("#health-chart .band").evaluate("shape => shape.getBBox().width") > 100
        page.screenshot(path=tmp_path / "page.png")
        page.evaluate("location.hash = 'cell=new'")
        expect(page.locator("#cell-missing")).to_contain_text("There is no SoH: no evidence yet")
        page.get_by_role("button", name="1 mismatch").click()
        page.get_by_role("cell", name="wrong").click()
        expect(page.locator("#cell-why")).to_contain_text("does not fit")
        assert page.locator("*").count() < 1000


def test_every_query_of_the_dashboard_gives_rows_to_a_role_that_cannot_write(fleet):
    with psycopg.connect(fleet) as connection:
        connection.execute((ROOT / "deploy" / "postgresql" / "grafana.sql").read_bytes())
    dashboard = json.loads((ROOT / "deploy" / "grafana" / "dashboards" / "health.json").read_text())
    queries = [target["rawSql"] for panel in dashboard["panels"] for target in panel["targets"]]
    queries += [variable["query"] for variable in dashboard["templating"]["list"]]
    macros = {"${battery:sqlstring}": "'old'", "${type:sqlstring}": "'nmc-2.5Ah'"}
    macros["$__unixEpochFilter(time_s)"] = f"time_s >= {time.time() - 730 * DAY_S:.0f} AND time_s <= {time.time():.0f}"
    with psycopg.connect(fleet.replace("postgres@", "grafana@")) as connection:
        for query in queries:
            for macro, text in macros.items():
                query = query.replace(macro, text)
            assert None not in connection.execute(query.encode()).fetchall()[-1], query
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            connection.execute("DELETE FROM batteries")
