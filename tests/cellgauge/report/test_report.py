"""`cellgauge report` on the sample fleet and on batteries that show little."""

import html
import json
import re
import time
from urllib.parse import quote, unquote

import jsonschema
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellgauge.report.names import file_names
from cellgauge.report.warranty import warranty_of
from cellgauge.sources.daily_files import write_days
from cellgauge.store.record import blank_row
from tests.clients import get
from tests.deploy.mqtt import serve
from tests.stores import MODEL, ORIGIN_S, pack_days, run, statuses

ODD = '../<script>alert("x")</script>'


def text(path):
    return " ".join(html.unescape(re.sub(r"<style>.*?</style>|<[^>]*>", " ", path.read_text(), flags=re.S)).split())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    run("sample", "--fleet", "--out", folder)
    store = ("--store", folder / "s.db")
    run("ingest", folder / "fleet", "--batteries", folder / "fleet" / "batteries.csv", *store)
    (day,) = write_days(folder / "day", [pack_days(1)[0][:60]], time.time() // 1 - 7200)
    for name in (ODD, "index"):
        run("ingest", day, "--battery", name, "--type", "<b>t</b>", *store, *MODEL)
    write_days(folder / "wrong", pack_days(4), ORIGIN_S)
    run("ingest", folder / "wrong", "--battery", "wrong", *store, "--chemistry", "lfp", "--capacity", 100)
    run("battery", "describe", "empty", *store, *MODEL)
    said = run("report", *store, "--out", folder / "out", "--temperature-range", 0, 30)
    assert "wrong has no passport file: the model does not fit" in said
    return folder


def test_a_battery_gets_its_verdict_and_what_to_do(folder):
    leaking, small, fading = (text(folder / "out" / f"van-{number}.html") for number in (2, 3, 4))
    assert re.search(r"It needs service .* Test the cell for self-discharge.* Cell 7 loses", leaking)
    assert re.search(r"Within its terms\..* Replacing cell 4, the weakest, would give back about \d+ Wh", small)
    assert re.search(
        r"ranks 4 of 4 .* clearly below .* has fallen by .* around \w+ 20\d\d\. .* Too close to call", fading
    )
    low, high = map(int, re.search(r"very likely (\d+) to (\d+)", fading).groups())
    assert low < 86 * 0.917 < high


def test_little_or_wrong_data_give_no_figure(folder):
    names = file_names(statuses(folder / "s.db"))
    for name, cause in (
        ("index", "does not show its capacity. It takes"),
        ("wrong", "does not behave"),
        ("empty", "no samples"),
    ):
        page = text(folder / "out" / f"{names[name]}.html")
        assert re.search(f"We cannot tell.*is not known.*{cause}", page)
        assert "very likely" not in page.partition("Each cell")[0]
    figures = json.loads((folder / "out" / f"{names['index']}.passport.json").read_text())
    assert not {"RemainingCapacity", "RemainingRoundTripEnergyEfficiency"} & figures.keys()
    assert not list((folder / "out").glob("wrong.*json"))


def test_the_fleets_page_ranks_and_links_and_keeps_ids_as_text(folder):
    page, words = (folder / "out" / "index.html").read_text(), text(folder / "out" / "index.html")
    ranking = words.partition("Ranking")[2]
    places = [ranking.index(f" {name} {status['status']} ") for name, status in statuses(folder / "s.db").items()]
    assert places == sorted(places)
    assert "Self discharge in cell 7 began." in words
    assert "Low capacity in cell 4 began." not in words
    linked = {folder / "out" / unquote(each) for each in re.findall(r'href="(.*?)"', page)}
    assert linked | {folder / "out" / "index.html"} == set((folder / "out").glob("*.html"))
    assert not any(re.search("<script|<b>t|https?:", path.read_text()) for path in (folder / "out").glob("*.html"))


def test_the_passport_has_the_models_units(folder):
    figures = json.loads((folder / "out" / "van-1.passport.json").read_text())
    value = {name: each.get(f"{name}Value") for name, each in figures.items() if isinstance(each, dict)}
    assert value["RemainingCapacity"] == pytest.approx(12 * 3.72 * 0.1, rel=0.05)
    assert value["EnergyThroughput"] == pytest.approx(value["CapacityThroughput"] * 12 * 3.8e-3, rel=0.05)
    assert value["StateOfCharge"] == pytest.approx(100 * statuses(folder / "s.db")["van-1"]["soc"], abs=0.1)
    assert 0 < figures["TemperatureInformation"]["TimeExtremeHighTemp"] < figures["cellgauge"]["seen_s"] / 60
    assert "only the time that was seen" in figures["cellgauge"]["totals"]


def test_every_passport_is_valid(folder, shared_data):
    schema = json.loads((shared_data / "passport" / "ProductConditionBattery-schema.json").read_text())
    paths = list((folder / "out").glob("*.passport.json"))
    assert len(paths) >= 5
    for path in paths:
        jsonschema.validate(figures := json.loads(path.read_text()), schema)
        assert figures.keys() - schema["properties"].keys() == {"cellgauge"}


def test_named_batteries_are_still_compared_with_their_whole_type(folder, tmp_path):
    options = ("--store", folder / "s.db", "--out", tmp_path)
    assert "has no battery 'van-9'" in run("report", "van-9", *options, status=1)
    assert "LOW must be below" in run("report", *options, "--temperature-range", 9, 1, status=2)
    run("report", "van-4", *options)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["index.html", "van-4.html", "van-4.passport.json"]
    assert "4 of 4" in text(tmp_path / "van-4.html")
    assert "TimeExtremeHighTemp" not in (tmp_path / "van-4.passport.json").read_text()


def test_serve_offers_the_same_files(folder, tmp_path):
    with serve(tmp_path, "--store", folder / "s.db", "--temperature-range", 0, 30, sign="http://") as service:
        for name in ("van-2.html", "van-2.passport.json", "index.html"):
            assert get(f"{service.address}report/{name}")[1] == (folder / "out" / name).read_text()
        assert html.escape("../<script>") in get(f"{service.address}report/?id={quote(ODD)}")[1]
        assert get(f"{service.address}report/nobody.html")[0] == 404


@pytest.mark.parametrize(
    ("terms", "cycles", "is_unbroken", "answer"),
    [
        ({"warranty_soh": 0.8}, 0, True, "within"),
        ({"warranty_soh": 0.83}, 0, True, "too close to call"),
        ({"warranty_soh": 0.9}, 0, True, "outside"),
        ({"warranty_soh": 0.8, "soh_std": 0.12}, 0, True, "cannot tell"),
        ({"warranty_soh": 0.8, "soh": 0.4, "soh_std": 0.12}, 0, True, "outside"),
        ({"warranty_soh": 0.8, "misfit": True}, 0, True, "cannot tell"),
        ({"warranty_soh": 0.8, "warranty_years": 1}, 0, True, "outside"),
        ({"warranty_years": 5, "in_service": None}, 0, True, "cannot tell"),
        ({"warranty_cycles": 1000}, 500, True, "within"),
        ({"warranty_cycles": 1000}, 500, False, "cannot tell"),
        ({"warranty_cycles": 1000, "in_service": "2020-01-01"}, 500, True, "cannot tell"),
        ({"warranty_cycles": 1000}, 990, True, "too close to call"),
        ({"warranty_cycles": 1000}, 1200, False, "outside"),
    ],
)
def test_warranty(terms, cycles, is_unbroken, answer):
    row = blank_row("p") | {"soh": 0.85, "soh_std": 0.02, "in_service": "2026-03-01", "first_s": ORIGIN_S}
    row |= {"dated": True, "samples": 9} | terms
    assert warranty_of(row, ORIGIN_S + 6e7, cycles, is_unbroken).answer == answer


@given(st.sets(st.text(min_size=1, max_size=128) | st.sampled_from(["a", "A", "Index", "con.1", "..", "a."])))
def test_any_ids_get_distinct_names_inside_the_folder(ids):
    names = [each.casefold() for each in file_names(ids).values()]
    assert len({*names, "index"}) == len(ids) + 1
    assert not any(re.search(r'[/\\:*?"<>|\0]|^\.|^con\b', each) for each in names)
    assert all(len(each.encode()) < 240 for each in file_names(ids).values())
