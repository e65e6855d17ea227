"""The live page in Chromium, on 10,000 made-up cells."""

import json
import re

import pytest
from playwright.sync_api import expect

from streams.kafka.embedded import embedded_broker
from streams.kafka.topics import Topics
from tests.brokers import wait_for
from tests.clients import CELLGAUGE, finding, get, pack, publish, running, soc, soh
from tests.deploy.tools import opened

pytestmark = pytest.mark.deploy
TOPICS = Topics()
MARKUP = "<img src=x onerror=alert(1)>&id=#/'\" ü"


@pytest.fixture(scope="module")
def site(browser, tmp_path_factory):
    cells = [soc(f"cell-{number:04}", 0.2 + number / 20_000) for number in range(9999)]
    history = [soc(MARKUP, 0.9 - offset / 1000, offset, ("gap",) * (offset == 10)) for offset in range(300)]
    health = [soh(MARKUP, 1 - offset / 500, offset) for offset in range(50)]
    with embedded_broker() as broker:
        publish(broker, TOPICS, [*cells, *history, soc(MARKUP, 0.6, 300, ("frozen",)), *health, soh("cell-0007", None)])
        options = ("--broker", broker, "--from-start", "--web", "--web-port", 0)
        with running(tmp_path_factory.mktemp("page") / "log", *CELLGAUGE, "watch", *options) as process:
            address = process.says("http://").split()[0]
            wait_for(lambda: json.loads(get(f"{address}api/fleet")[1])["cells"] == 10_000, "all cells")
            yield broker, address


@pytest.fixture
def page(browser, site):
    with opened(browser, site[1]) as page:
        yield page


def first_cell(page):
    return page.locator("#rows td").first


def test_the_worst_cell_is_shown_whole_with_its_id_as_text(page):
    expect(first_cell(page)).to_have_text(MARKUP)
    expect(page.locator("#cell-id")).to_have_text(MARKUP)
    expect(page.locator("#cell-soc")).to_have_text("60.0 % ± 2.0")
    expect(page.locator("#cell-life")).to_have_text("200 (160 to 260)")
    expect(page.locator("#cell-flags .flag")).to_have_text(["gap, 5 min ago", "frozen"])
    for drawn in ("#soc-chart .band", "#voltage-chart .line", "#current-chart .line", "#health-chart .forecast"):
        assert page.locator(drawn).evaluate("shape => shape.getBBox().width") > 50
    assert page.locator("main img").count() == 0
    assert page.locator("*").count() < 1000  # one page of rows, whatever the fleet's size


def test_sorting_searching_and_paging_cover_the_whole_fleet(page):
    expect(page.locator("#range")).to_have_text("1–50 of 10,000")
    page.get_by_role("button", name="SoC %").click()
    expect(first_cell(page)).to_have_text("cell-0000")
    page.get_by_role("button", name="Next page").click()
    expect(first_cell(page)).to_have_text("cell-0050")
    page.get_by_role("button", name="SoC %").click()
    expect(first_cell(page)).to_have_text("cell-9998")
    page.get_by_role("searchbox").fill("L-765")
    expect(page.locator("#range")).to_have_text("1–10 of 10")
    page.get_by_role("searchbox").fill("nothing")
    expect(page.locator("#empty")).to_have_text("No battery matches.")
    page.get_by_role("button", name="1 sensor fault").click()
    expect(page.locator("#rows tr")).to_have_count(1)


def test_a_chosen_cell_stays_live_and_survives_a_reload(page, site):
    page.get_by_role("cell", name="cell-0007").click()
    expect(page.locator("#cell-missing")).to_have_text("There is no SoH: no cycle yet.")
    publish(site[0], TOPICS, [soc("cell-0007", 0.333, 1)])
    expect(page.locator("#cell-soc")).to_have_text(re.compile(r"^33\.3"))
    page.reload()
    expect(page.locator("#cell-id")).to_have_text("cell-0007")
    first_cell(page).click()
    expect(page.locator("#cell-id")).to_have_text(MARKUP)


def test_a_pack_with_a_finding_comes_first_and_opens_to_its_cells(page, site):
    made = [finding("cell-0042", "low_charge", 1), finding("cell-0042", "self_discharge", 2, MARKUP)]
    publish(site[0], TOPICS, [pack("cell-0042", ("self_discharge",), 2), *made])
    expect(first_cell(page)).to_have_text("cell-0042")
    page.get_by_role("button", name="1 pack", exact=True).click()
    expect(page.locator("#rows tr")).to_have_count(1)
    first_cell(page).click()
    expect(page.locator("#pack-findings li")).to_contain_text([MARKUP, "ended"])
    expect(page.locator("#pack-rows tr")).to_have_count(96)
    expect(page.locator("#pack-rows tr").first).to_contain_text("7 weakestself discharge-4.0")
    assert page.locator("#pack-soc .bars.marked").last.evaluate("shape => shape.getBBox().height") > 30
    assert page.locator("main img").count() == 0
    publish(site[0], TOPICS, [pack("cell-0042", (), 3)])
    expect(page.locator("#cell-status")).to_have_text("ok")


def test_it_says_when_it_is_no_longer_live(page):
    expect(first_cell(page)).to_be_visible()
    page.route("**/api/**", lambda route: route.abort())
    expect(page.get_by_role("alert")).to_contain_text("not live")
    page.unroute("**/api/**")
    expect(page.get_by_role("alert")).to_be_hidden()
