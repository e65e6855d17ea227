import math
from contextlib import closing

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families

from estimators.errors import CellgaugeError
from estimators.packs import finding_names
from estimators.packs.simulator import Fault
from streams.metrics.fleet import SILENT_S
from streams.metrics.packs import GRAVEST_FIRST
from streams.metrics.worker import DEAD_AFTER_S, START_S, UNREADY_AFTER_S, Metrics
from streams.stages.observer import BatchReport
from tests.clients import get, soc, soh
from tests.streams.in_memory import Stages
from tests.streams.pipeline import message, pack


class Clock:
    now_s = 1000.0

    def __call__(self):
        return self.now_s


def scrape(metrics):
    """Each series by its name without the prefix and its labels' values, as Prometheus would parse them."""
    families = text_string_to_metric_families(generate_latest(metrics.registry).decode())
    samples = (sample for family in families for sample in family.samples)
    return {(each.name.removeprefix("cellgauge_"), *each.labels.values()): each.value for each in samples}


def cells(metrics, name="cell_soc"):
    return {key[1] for key in scrape(metrics) if key[0] == name}


def test_a_batch_is_counted():
    metrics = Metrics()
    assert scrape(metrics)["rejected_messages_total", "broken_json"] == 0
    counts = {"rejects": {"broken_json": 2}, "flags": {"gap": 3}, "duration_s": 0.02, "latency_s": 0.3}
    metrics.batch(BatchReport("soc", 5, 40, 30, 1, soc=[soc("a", 0.07), soc("b", 0.55)], **counts))
    metrics.batch(BatchReport("window", retrains=3, retrain_s=0.5, soh=[soh("a", 1.02), soh("b", None)]))
    metrics.lag("soc", {3: 17})
    metrics.input_lost("window", 9)
    metrics.recovery_finished(4.0)
    metrics.checkpoint(1024, 0.1)
    expected = {
        ("samples_in_total", "soc"): 40,
        ("samples_out_total", "soc"): 30,
        ("repeated_messages_total", "soc"): 1,
        ("rejected_messages_total", "broken_json"): 2,
        ("flagged_samples_total", "gap"): 3,
        ("batch_seconds_sum", "soc"): 0.02,
        ("latency_seconds_sum", "soc"): 0.3,
        ("retrains_total",): 3,
        ("retrain_seconds_total",): 0.5,
        ("lag_messages", "soc", "3"): 17,
        ("lost_messages_total", "window"): 9,
        ("recovery_seconds_sum",): 4,
        ("checkpoint_bytes_total",): 1024,
        ("fleet_soc_bucket", "0.1"): 1,
        ("fleet_soc_bucket", "0.6"): 2,
        ("fleet_soh_bucket", "1.0"): 0,
        ("fleet_soh_bucket", "+Inf"): 1,
        ("cell_rul_cycles", "a"): 200,
    }
    found = scrape(metrics)
    assert {key: found[key] for key in expected} == expected


def test_unknown_health_has_no_series():
    metrics = Metrics()
    metrics.batch(BatchReport("window", soh=[soh("none", None), soh("nan", math.nan), soh("young", life=math.nan)]))
    assert (cells(metrics, "cell_soh"), cells(metrics, "cell_rul_cycles")) == ({"young"}, {"nan"})


def test_the_cap_keeps_the_worst_of_each_kind():
    clock = Clock()
    metrics = Metrics(10, clock)
    metrics.batch(BatchReport("soc", soc=[soc("silent", 0.9)]))
    clock.now_s += SILENT_S + 1
    crowd = [soc(f"low-{number}", number / 10_000) for number in range(1000)]
    metrics.batch(BatchReport("soc", soc=[*crowd, soc("faulty", 0.9, flags=("frozen",)), soc("worn", 0.9)]))
    metrics.batch(BatchReport("window", soh=[soh("worn", 0.7)]))
    assert cells(metrics) == {"silent", "faulty", "worn", *(f"low-{number}" for number in range(7))}
    found = scrape(metrics)
    assert (found["fleet_soc_gcount",], found["fleet_faulty_cells",], found["fleet_silent_cells",]) == (1003, 1, 1)


def test_what_moves_to_another_worker_leaves_no_series():
    metrics, odd = Metrics(), 'a"} 1\nup{\\'
    metrics.batch(BatchReport("soc", soc=[soc(odd), soc("stays")], soh=[soh(odd)]))
    metrics.lag("soc", {0: 5})
    assert cells(metrics) == {odd, "stays"}
    metrics.recovery_started()
    for agent in ("soc", "window"):
        metrics.cells_dropped(agent, [odd])
    assert not [key for key in scrape(metrics) if odd in key or key[0] == "lag_messages"]
    assert cells(metrics) == {"stays"}


def test_restored_cells_that_never_speak_count_as_silent():
    clock = Clock()
    metrics = Metrics(clock=clock)
    metrics.recovery_finished(1.0)
    metrics.cells_tracked("soc", 3)
    assert scrape(metrics)["fleet_silent_cells",] == 0
    clock.now_s += SILENT_S + 1
    metrics.batch(BatchReport("soc", soc=[soc("a")]))
    assert scrape(metrics)["fleet_silent_cells",] == 2


def test_health_checks_tell_recovery_from_a_stall():
    clock = Clock()
    with closing(Metrics(clock=clock)) as metrics:
        port = metrics.serve("127.0.0.1", 0)

        def health():
            (live, _), (ready, why) = (get(f"http://127.0.0.1:{port}/{path}") for path in ("livez", "readyz"))
            assert f"\ncellgauge_ready {float(ready == 200)}\n" in get(f"http://127.0.0.1:{port}/metrics")[1]
            return live, ready, why.split()[0]

        assert health() == (200, 503, "starting")
        clock.now_s += START_S + 1
        assert health()[0] == 503
        metrics.heartbeat()
        assert health() == (200, 503, "recovering")
        metrics.recovery_finished(1.0)
        assert health() == (200, 200, "ok")
        metrics.broker_reachable(False)
        assert health()[:2] == (200, 503)
        metrics.broker_reachable(True)
        clock.now_s += UNREADY_AFTER_S + 1
        assert health() == (200, 503, "stalled")
        clock.now_s += DEAD_AFTER_S
        assert health() == (503, 503, "stalled")
        assert get(f"http://127.0.0.1:{port}/other")[0] == 404
        one = get(f"http://127.0.0.1:{port}/metrics?name[]=cellgauge_retrains_total")[1]
        assert [line for line in one.splitlines() if not line.startswith("#")] == ["cellgauge_retrains_total 0.0"]
        with pytest.raises(CellgaugeError, match=f"cannot serve metrics on 127.0.0.1:{port}"):
            Metrics().serve("127.0.0.1", port)


def test_packs_have_as_many_series_whatever_their_size_and_the_worst_are_kept(model):
    def scraped(cells):
        packs = {"sound": pack(Fault(1), cells=cells), "faulty": pack(Fault(3, resistance=2), cells=cells)}
        stages = Stages({"m": model}).send([message(name, each, slice(0, 200)) for name, each in packs.items()])
        metrics = Metrics(max_cells=4)
        metrics.batch(stages.reports[0])
        return metrics, [sample for family in metrics.registry.collect() for sample in family.samples]

    (metrics, small), (_, large) = scraped(6), scraped(96)
    assert len(small) == len(large)
    found = metrics.registry.get_sample_value
    assert found("cellgauge_fleet_packs") == 2
    assert found("cellgauge_findings_total", {"finding": "high_resistance"}) == 1
    assert found("cellgauge_pack_findings", {"cell_id": "faulty", "finding": "high_resistance"}) == 1
    assert found("cellgauge_pack_cell_resistance_ratio", {"cell_id": "faulty", "cell": "3"}) > 1.5
    assert found("cellgauge_pack_concern", {"cell_id": "sound"}) is None
    metrics.cells_dropped("soc", ["faulty"])
    assert found("cellgauge_fleet_pack_findings", {"finding": "high_resistance"}) == 0
    assert sorted(GRAVEST_FIRST) == sorted(finding_names(-1))


@given(st.lists(st.tuples(st.booleans(), st.lists(st.sampled_from("abcdef"), max_size=4)), max_size=8))
@settings(max_examples=25)
def test_each_cell_keeps_its_own_figures_as_others_come_and_go(changes):
    metrics, expected = Metrics(), {}
    for turn, (dropped, names) in enumerate(changes):
        if dropped:
            metrics.cells_dropped("soc", names)
            expected = {name: value for name, value in expected.items() if name not in names}
        else:
            values = {name: (turn + ord(name)) / 200 for name in names}
            metrics.batch(BatchReport("soc", soc=[soc(*each) for each in values.items()]))
            expected |= values
    assert {key[1]: value for key, value in scrape(metrics).items() if key[0] == "cell_soc"} == expected
