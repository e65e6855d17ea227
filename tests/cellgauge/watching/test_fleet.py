import io
import time
from dataclasses import replace

import msgspec
from rich.console import Console

from cellgauge.watching.fleet import TRACE, Fleet
from cellgauge.watching.table import COLUMNS, fleet_table
from streams.kafka.topics import Topics
from streams.messages.types import Latest, SocSeries
from streams.metrics.fleet import SILENT_S
from tests.clients import finding, pack, record, soc, soh

TOPICS = Topics()


def fleet_of(*messages):
    fleet = Fleet(TOPICS)
    fleet.take(record(TOPICS, message) for message in messages)
    return fleet


def names(cells):
    return [cell.cell_id for cell in cells]


def test_the_worst_come_first():
    fleet = fleet_of(
        *(soc("full", 0.9), soc("half"), soc("worn", 0.8), soh("worn", 0.72)),
        *(soc("low", 0.05), soc("faulty", flags=("gap", "frozen"))),
    )
    fleet.take([record(TOPICS, soc("quiet"), age_s=SILENT_S + 1)])
    assert names(fleet.ranked()) == ["faulty", "quiet", "low", "worn", "half", "full"]
    found = {status: count for status, count in fleet.counts().items() if count}
    assert found == {"sensor fault": 1, "silent": 1, "low charge": 1, "worn": 1, "ok": 2}
    assert names(fleet.ranked(search="UL")) == ["faulty", "full"]
    assert names(fleet.ranked(search="silent")) == ["quiet"]


def test_packs_come_first_by_their_gravest_finding_and_repeats_change_nothing():
    made = finding("short", "self_discharge", 3)
    fleet = fleet_of(
        *(soc("low", 0.05), pack("sound"), pack("uneven", ("low_charge",))),
        *(pack("short", ("self_discharge", "low_charge"), 3), made, pack("short", (), 2), made),
    )
    assert names(fleet.ranked()) == ["short", "uneven", "low", "sound"]
    assert names(fleet.ranked(search="packs")) == ["short", "uneven", "sound"]
    short = fleet.cells["short"]
    assert (short.status_text(0), short.findings) == ("cell: self discharge", [made])
    assert short.whole_pack().cells[6].findings == ("self_discharge", "low_charge")
    Console(file=(text := io.StringIO())).print(fleet_table(fleet, fleet.ranked(), COLUMNS))
    assert "short, self discharge: cell 7 is odd" in text.getvalue()
    fleet.take([replace(record(TOPICS, pack("short")), value=None)])
    assert (short.pack, fleet.unreadable) == (None, 0)


def test_unknown_figures_sort_last_both_ways():
    fleet = fleet_of(soc("none"), soh("null", None), soh("old", 0.8), soh("new", 1.0))
    assert names(fleet.ranked("soh"))[:2] == ["old", "new"]
    assert names(fleet.ranked("soh", descending=True))[:2] == ["new", "old"]


def test_repeats_and_foreign_messages_change_nothing():
    fleet = fleet_of(soc("a", 0.5, 1), soc("a", 0.4, 2), soc("a", 0.5, 1), soh("a", 0.9, 2), soh("a", 1.0, 1))
    uneven = SocSeries([0.0, 1.0], [3.7], [1.0], [None], [0.5], [0.1], [()])
    good = record(TOPICS, soc("a", offset=9, series=uneven))
    fleet.take([good, *(replace(good, value=value) for value in (None, b"{", b"[]", b'{"cell_id": "\xff"}'))])
    cell = fleet.cells["a"]
    assert (cell.charge.soc, cell.health.soh, fleet.samples, fleet.unreadable) == (0.4, 0.9, 2, 5)


def test_a_frame_shows_flags_that_its_last_sample_lacks():
    series = SocSeries([0.0, None], [None, 3.7], [1.0] * 2, [None] * 2, [0.5] * 2, [0.1] * 2, [("bad_voltage",), ()])
    cell = fleet_of(soc("a", series=series)).cells["a"]
    assert list(cell.flags_seen) == ["bad_voltage"]
    assert len(cell.trace) == len(TRACE)


def test_traces_are_bounded_and_health_keeps_the_whole_life():
    cell = fleet_of(*(make("a", 0.9, offset) for offset in range(5000) for make in (soc, soh))).cells["a"]
    times = cell.trace[:: len(TRACE)]
    assert 1000 < len(times) <= 2000
    assert list(times) == list(range(5000 - len(times), 5000))
    assert 30 < len(cell.health_trace) <= 120
    assert (cell.health_trace[0][0], cell.health_trace[-1][0]) == (0, 4999)


def test_the_table_fits_the_screen_and_keeps_ids_as_text():
    fleet = fleet_of(soc("[red]a[/b]\x1b[2J", 0.01), *(soc(f"cell-{number}") for number in range(99)))
    console = Console(file=io.StringIO(), width=80)
    console.print(fleet_table(fleet, fleet.ranked(), COLUMNS, height=24))
    text = console.file.getvalue()
    assert r"[red]a[/b]\x1b[2J" in text
    assert "1.0 ± 2.0" in text
    assert "not shown: 84" in text
    assert len(text.splitlines()) < 24


def test_a_wrong_model_or_an_old_fault_is_never_ok():
    fleet, vague = Fleet(TOPICS), msgspec.structs.replace(soc("vague", 0.13), soc_std=0.3)
    old = Latest(1, "old", "m", time.time() - 5, 0.5, 0.01, ("frozen",))
    latest = replace(record(TOPICS, soc("old")), topic=TOPICS.latest, value=msgspec.json.encode(old))
    fleet.take([record(TOPICS, soc("wrong", flags=("model_mismatch",))), record(TOPICS, vague), latest])
    found = {name: cell.status_text(time.time()) for name, cell in fleet.cells.items()}
    assert found == {"wrong": "mismatch", "vague": "unknown", "old": "sensor fault"}
