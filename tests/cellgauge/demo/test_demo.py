import json
import os
import re
import signal
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import psutil
import pytest
from click.testing import CliRunner

from cellgauge.cli import cli
from cellgauge.demo.scoring import Scorer
from estimators.estimator import Estimator
from streams.messages.types import SocSeries
from tests.brokers import wait_for
from tests.cellgauge.files import write_log
from tests.clients import CELLGAUGE, get, running, soc


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture
def demo(tmp_path):
    """Runs the demo, and checks afterwards that its processes and its folder are gone."""

    @contextmanager
    def run(*arguments, tidy=True):
        (scratch := tmp_path / "tmp").mkdir()
        # A setting that is meant for the user's own cluster must not reach the demo's worker.
        environment = {**os.environ, "TMPDIR": str(scratch), "CELLGAUGE_PREFIX": "other", "COLUMNS": "80"}
        with running(tmp_path / "log", *CELLGAUGE, "demo", *arguments, env=environment, cwd=scratch) as process:
            process.says("the logs" if arguments and not str(arguments[0]).startswith("-") else "Simulating")
            children = psutil.Process(process.pid).children()
            (process.worker,) = (child for child in children if "work" in child.cmdline())
            yield process
        wait_for(lambda: all(map(is_gone, children)), "the demo's processes to end", 60)
        assert not (tidy and list(scratch.iterdir()))
        assert "Traceback" not in process.output

    return run


def test_the_simulated_fleet_is_tracked_and_ages(demo):
    with demo("--duration", 0) as process:
        assert process.wait() == 0, process.output
    head, summary = process.output.split("Summary\n")
    assert head.startswith("Simulated cells")
    assert float(re.search(r"simulated reference: (\S+) points", summary)[1]) < 1.5
    soh, true_soh, life = map(float, re.search(r"ageing-faster .* (\S+) ± \S+ +(\S+) +(\d+) \(", summary).groups())
    assert true_soh < 85
    assert soh == pytest.approx(true_soh, abs=3)
    assert life < 20
    assert "pack-faulty, self discharge: cell 8 loses about" in summary
    assert "pack-faulty, low capacity: cell 3 has" in summary
    assert "pack-sound," not in summary


def test_the_page_fills_while_it_runs(demo):
    with demo("--web", "--web-port", 0, "--duration", 600) as process:
        address = re.search(r"http://\S+/", process.says("http://"))[0]

        def fewest_samples():
            return min((each["samples"] for each in json.loads(get(f"{address}api/batteries")[1])), default=0)

        first = wait_for(fewest_samples, "the first results", 120)
        wait_for(lambda: fewest_samples() > first, "more results", 120)
        assert "pack-faulty" in get(f"{address}report/")[1]
        process.terminate()
        process.wait()


def test_a_log_gets_the_error_that_it_has_offline(demo, drive, model, model_dir, tmp_path):
    log = write_log(tmp_path / "[bold]mine.csv", replace(drive, soc=drive.soc - 0.05))
    with demo(log, "--model", model_dir, "--estimator", "cdkf", "--duration", 1) as process:
        assert process.wait() == 0, process.output
    estimator = Estimator(model, "cdkf")
    error = estimator.step(estimator.start(), drive.samples)[1].soc - (drive.soc - 0.05)
    found = float(re.search(r"the reference: (\S+) points", process.output)[1])
    assert found == pytest.approx(100 * np.sqrt(np.mean(error**2)), abs=0.011)
    assert "[bold]mine" in process.output
    assert "samples: 3,000" in process.output


def test_ctrl_c_gives_a_summary_so_far(demo, drive, tmp_path):
    log = write_log(tmp_path / "a.csv", drive)
    with demo(log, "--chemistry", "nmc", "--capacity", 2.5, "--duration", 600) as process:
        process.says("played")
        process.send_signal(signal.SIGINT)
        assert process.wait() == 130
    assert "up to where it was stopped" in process.output


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_signal_while_it_starts_leaves_no_process(demo, number):
    with demo(tidy=number != signal.SIGKILL) as process:
        process.send_signal(number)
        assert process.wait() in (128 + number, -signal.SIGKILL)


def test_a_worker_that_dies_ends_the_demo_with_the_cause(demo):
    with demo() as process:
        process.worker.kill()
        assert process.wait() == 1
    assert "the worker was killed by signal 9" in process.output


def test_logs_need_a_model(drive, tmp_path):
    result = CliRunner().invoke(cli, ["demo", str(write_log(tmp_path / "a.csv", drive[:9]))])
    assert "give --model DIR, or --chemistry" in result.output


def test_references_meet_their_estimates_across_chunks_and_holes(drive):
    log, scorer = replace(drive[:5], name="a", soc=np.array([0.5, np.nan, 0.4, 0.5, 0.47])), Scorer()
    list(scorer.tap([[log[:2]], [log[2:]]]))
    scorer.take(soc("a", series=SocSeries(*[[0.0] * 4] * 4, [0.5] * 4, [0.02] * 4, [()] * 4)))
    scorer.take(soc("a", 0.5))
    score = scorer.cells["a"]
    assert (score.count, score.inside) == (4, 2)
    assert (score.newest, score.rmse) == pytest.approx((0.03, np.sqrt((0.1**2 + 0.03**2) / 4)))
