"""`cellgauge evaluate`, its figures and its report. The data are simulated."""

import json
import math
import re
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

from cellgauge.cli import cli
from cellgauge.evaluation import evaluate, score
from cellgauge.evaluation.report import page
from cellgauge.evaluation.report.figures import as_data, health_text
from cellgauge.evaluation.report.terminal import as_text
from estimators import simulator
from estimators.errors import DataError
from estimators.interface import Estimates
from tests.cellgauge.files import write_log


def unlabelled(recording):
    return replace(recording, soc=np.full(len(recording), np.nan))


@pytest.fixture
def run(model_dir):
    return lambda *words: CliRunner().invoke(cli, ["evaluate", *map(str, words), "--model", str(model_dir)])


@pytest.fixture
def log(tmp_path, drive):
    return write_log(tmp_path / "drive.csv", drive)


def scored(errors, **options):
    reference = np.linspace(0.8, 0.2, len(errors))
    estimates = Estimates(reference + errors, np.full(len(errors), 0.01), np.zeros(len(errors), int))
    return score(estimates, reference, np.arange(len(errors), dtype=float), **options)


def test_figures_of_known_errors():
    found = scored(np.r_[np.full(100, -0.1), np.full(900, 0.01)])
    assert found[:7] == pytest.approx((math.sqrt(10.9), 1.9, 10, 1 - 0.00109 / 0.03006, 0.9, 1.96, 100), rel=1e-3)


def test_settling_leaves_the_start_out_of_the_errors_but_not_of_convergence():
    found = scored(np.r_[np.full(100, -0.1), np.full(900, 0.01)], settle_s=100)
    assert (found.max_error_points, found.converge_s) == pytest.approx((1, 100))


def test_passing_through_the_reference_is_not_converging():
    assert math.isnan(scored(np.linspace(-0.2, 0.2, 1000)).converge_s)


def test_estimators_never_see_the_reference(model, drive):
    true, false = (
        evaluate(model, [each], ["cdkf"]).logs[0] for each in (drive[:900], replace(drive, soc=1 - drive.soc)[:900])
    )
    np.testing.assert_array_equal(true.traces["cdkf"].soc, false.traces["cdkf"].soc)
    assert false.scores["cdkf"].rmse_points > 20 * true.scores["cdkf"].rmse_points


def test_each_scored_log_counts_the_same(model, drive):
    found = evaluate(model, [drive, drive[1000:1200], unlabelled(drive[1000:1200])], ["coulomb"])
    first, second, _ = (log.scores["coulomb"] for log in found.logs)
    overall = found.ranking["coulomb"]
    assert overall.rmse_points == pytest.approx((first.rmse_points + second.rmse_points) / 2)
    assert overall.max_error_points == max(first.max_error_points, second.max_error_points)
    assert overall.scored_logs == 2


def test_ranks_all_that_the_model_holds(run, log):
    result = run(log, "--json")
    data = json.loads(result.stdout)
    assert {"coulomb", "ekf", "cdkf", "slm-ukf"} <= {row["estimator"] for row in data["ranking"]}
    errors = [row["rmse_points"] for row in data["ranking"]]
    assert errors == sorted(errors)
    assert all(row["microseconds_per_sample"] > 0 for row in data["ranking"])
    assert re.search("not fitted for .*narx", data["notes"][0])


def test_the_table_holds_the_chosen_estimators(run, log):
    result = run(log, "--estimator", "ekf", "--estimator", "coulomb", "--estimator", "ekf", "--initial-soc", 0.9)
    assert sorted(re.findall(r"^\d  (\S+)", result.stdout, re.MULTILINE)) == ["coulomb", "ekf"]
    assert "a starting SoC of 0.9" in result.stdout


def test_a_chosen_estimator_that_the_model_lacks_is_an_error(run, log, tmp_path):
    result = run(log, "--estimator", "narx", "--report", tmp_path / "report.html")
    assert result.exit_code == 1
    assert "not fitted for 'narx'" in result.stderr
    assert list(tmp_path.iterdir()) == [log]


def test_a_log_from_full_labels_itself_and_says_so(run, tmp_path):
    path = write_log(tmp_path / "full.csv", simulator.simulate(3000, seed=2).recording, columns=4)
    data = json.loads(run(path, "--json", "--estimator", "cdkf").stdout)
    assert data["logs"][0]["reference"] == "self-labelled"
    assert data["ranking"][0]["rmse_points"] < 2
    assert "favours estimators that count charge" in data["notes"][0]


def test_a_log_with_nothing_to_score_against_is_still_plotted(run, tmp_path, drive):
    path = write_log(tmp_path / "middle.csv", drive[1000:1500], columns=4)
    result = run(path, "--estimator", "cdkf", "--report", tmp_path / "report.html")
    assert result.exit_code == 0
    assert "Not ranked" in result.stdout
    assert "no errors or rank, for middle" in result.stdout
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("data:image/png") == 1
    assert json.loads(run(path, "--json", "--estimator", "cdkf").stdout)["ranking"][0]["rank"] is None


def test_a_log_shorter_than_the_settling_time_is_named(model, drive):
    assert "not scored" in evaluate(model, [drive[:100]], ["cdkf"], settle_s=300).notes[0]


def test_an_empty_log_is_an_error_and_a_single_sample_is_not(model, drive):
    with pytest.raises(DataError, match="no samples"):
        evaluate(model, [drive[:0]])
    found = evaluate(model, [drive[:1]], ["cdkf"])
    assert as_data(found)["ranking"][0]["r2"] is None
    assert "data:image/png" in page.as_html(found)


def test_the_report_never_replaces_a_log(run, log, tmp_path, drive):
    other, before = write_log(tmp_path / "other.csv", drive[:50]), log.read_bytes()
    assert "would overwrite" in run("--report", log, other).stderr
    assert log.read_bytes() == before


def test_names_stay_text_and_the_page_needs_nothing_else(model, drive):
    named = replace(drive[:300], name="<script>$x_$\x1b[2J 電池", voltage_v=np.r_[drive.voltage_v[:299], np.nan])
    found = evaluate(model, [named], ["cdkf"])
    html = page.as_html(found)
    assert "<script" not in html
    assert "&lt;script&gt;" in html
    assert set(re.findall(r'(?:src|href)="(\w*)', html)) == {"data"}
    assert r"\x1b[2J 電池: flagged bad_voltage" in as_text(found)


def test_of_many_logs_the_worst_are_plotted(model, drive, monkeypatch):
    monkeypatch.setattr(page, "MOST_PLOTTED", 1)
    logs = [unlabelled(drive[900:1000]), drive[:100], replace(drive, name="worst", soc=drive.soc - 0.3)[:100]]
    sections = page.as_html(evaluate(model, logs, ["cdkf"])).split("<details")[1:]
    assert ["<img" in section for section in sections] == [False, False, True]


def test_an_ageing_cell_gets_health_plots(model):
    life = simulator.simulate(400_000, simulator.Cell(fade_per_cycle=0.005), step_s=10)
    found = evaluate(model, [unlabelled(life.recording)], ["cdkf"])
    assert as_data(found)["logs"][0]["health"]["soh"] == pytest.approx(life.soh[-1], abs=0.03)
    assert "cycles left" in health_text(found.logs[0])
    assert 'alt="State of health' in page.as_html(found)
