"""GPR with its variance, against scikit-learn's exact process on 3000 points.

`python -m benchmarks.speed.gpr [DATA_DIR]` uses the paper's drives from the public data, or else simulated ones.
"""

import sys
from pathlib import Path

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

from benchmarks.speed.timing import compare, cpu_seconds
from cellgauge.reproduction.data import DataFolder
from cellgauge.reproduction.gpr import SAMPLES, protocol
from cellgauge.reproduction.runs import blank_model, with_method
from estimators import simulator
from estimators.estimator import Estimator
from estimators.interface import Floats, Recording
from estimators.methods.gpr import Gpr

RMSE_ALLOWANCE = 1.1


def _inputs(recording: Recording) -> Floats:
    return np.column_stack([recording.voltage_v, recording.current_a, recording.temperature_c])


def main(data_dir: str | None = None) -> bool:
    if data_dir:
        model, train, test = protocol(DataFolder(Path(data_dir)))
    else:
        train, test = (simulator.simulate(SAMPLES, seed=seed, initial_soc=0.8).recording for seed in (1, 2))
        test = test[test.soc >= train.soc.min()]
        model = blank_model([train], simulator.CAPACITY_AH)
    model = with_method(model, "gpr", [train])
    process, estimator = Gpr(model).process, Estimator(model, "gpr")
    kernel = ConstantKernel(process.signal_variance) * RBF(process.length_scales) + WhiteKernel(process.noise_variance)
    peer = GaussianProcessRegressor(kernel, optimizer=None).fit(_inputs(train), train.soc - process.mean)

    states, samples, asked = estimator.start(), test.samples, _inputs(test)
    ours, exact = (
        100 * np.sqrt(np.mean((soc - test.soc) ** 2))
        for soc in (estimator.step(states, samples)[1].soc, peer.predict(asked) + process.mean)
    )
    close = bool(ours <= RMSE_ALLOWANCE * exact)
    print(
        f"{'measured' if data_dir else 'simulated'} drives: RMSE {ours:.3f} points with {len(process.weights)} "
        f"inducing points, {exact:.3f} exact (target within 10 %: {'met' if close else 'MISSED'})"
    )
    ours_s = cpu_seconds(lambda: estimator.step(states, samples), len(test))
    row_s = cpu_seconds(lambda: peer.predict(asked[:1], return_std=True))
    batch_s = cpu_seconds(lambda: peer.predict(asked, return_std=True), len(asked), rounds=2)
    met = compare("gpr with variance, a sample", ours_s, "scikit-learn, one row", row_s, target=250)
    compare("gpr with variance, a sample", ours_s, "scikit-learn, batched", batch_s)

    # Easy data need few inducing points. A model of many temperatures uses them all.
    logs = simulator.laboratory((0.0, 25.0, 45.0))
    full = with_method(blank_model(logs, simulator.CAPACITY_AH), "gpr", logs)
    wide, drive = Estimator(full, "gpr"), logs[0].samples
    wide_s = cpu_seconds(lambda: wide.step(wide.start(), drive), len(logs[0]))
    work = f"the same with {len(Gpr(full).process.weights)} inducing points"
    return compare(work, wide_s, "scikit-learn, one row", row_s, target=250) and met and close


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:2]))
