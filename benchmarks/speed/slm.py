"""One retrain of the sparse learning machine beside one SVR fit on the same window. The data are simulated."""

import sys

import numpy as np
from sklearn.preprocessing import minmax_scale
from sklearn.svm import SVR

from benchmarks.speed.timing import compare, cpu_seconds
from estimators import simulator, training
from estimators.methods.slm import PAPER, WindowLearner, machine


def main() -> bool:
    drive = simulator.simulate(3000, seed=7, initial_soc=0.9).recording
    windows = [drive[first : first + PAPER.window] for first in range(0, len(drive), 30)]
    scaled = [(minmax_scale(np.column_stack((w.soc, w.current_a))), minmax_scale(w.voltage_v)) for w in windows]
    learned = np.zeros(machine.SIZE)

    def retrain() -> None:
        for seed, window in enumerate(windows):
            machine.train(learned, window.soc, window.current_a, window.voltage_v, simulator.CAPACITY_AH, PAPER, seed)

    ours_s = cpu_seconds(retrain, len(windows))
    peer_s = cpu_seconds(lambda: [SVR().fit(inputs, target) for inputs, target in scaled], len(windows))
    met = compare("one retrain, the paper's settings", ours_s, "one scikit-learn SVR fit", peer_s, target=1)

    learner = WindowLearner(training.fit(simulator.laboratory((25.0,)), simulator.CAPACITY_AH, []))
    states, samples = learner.start(), drive.samples
    sample_s = cpu_seconds(lambda: learner.step(states, samples, drive.soc), len(drive))
    print(f"window learner, a sample, retrains included: {sample_s * 1e6:.2f} µs; state: {states.nbytes} bytes a cell")
    return met


if __name__ == "__main__":
    sys.exit(not main())
