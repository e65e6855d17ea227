"""`cdkf` and `fused`, screening included, against filterpy's UKF on a two-RC circuit. The drive is simulated."""

import sys
from functools import partial

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

from benchmarks.speed.timing import compare, cpu_seconds
from cellgauge.estimation import estimate
from estimators import simulator, training
from estimators.circuit.equations import BRANCH, SOC_GRID, Circuit
from estimators.estimator import Estimator
from estimators.interface import Floats, Recording
from estimators.methods.ekf import TWO_TIME_CONSTANTS

TARGETS = {"cdkf": 250, "fused": 150}


def peer_soc(circuit: Circuit, drive: Recording) -> Floats:
    ocv_v, *resistances = (circuit.curve(channel, 26.0) for channel in TWO_TIME_CONSTANTS)
    series_ohm, *branches_ohm = (np.interp(0.8, SOC_GRID, curve) for curve in resistances)
    decay = np.exp(-1 / circuit.time_constants_s[np.array(TWO_TIME_CONSTANTS[2:]) - BRANCH])
    push = np.array([1 / 3600 / circuit.capacity_ah, *(1 - decay) * branches_ohm])
    decay = np.array([1, *decay])

    def advance(state: Floats, dt_s: float, current_a: float) -> Floats:
        return decay * state + push * current_a

    def voltage(state: Floats, current_a: float) -> Floats:
        return np.array([np.interp(state[0], SOC_GRID, ocv_v) + state[1] + state[2] + series_ohm * current_a])

    ukf = UnscentedKalmanFilter(3, 1, 1.0, voltage, advance, MerweScaledSigmaPoints(3, alpha=1.0, beta=2.0, kappa=0.0))
    ukf.x, ukf.P, ukf.Q, ukf.R = (
        np.array([0.6, 0, 0]),
        np.diag([0.03, 1e-6, 1e-6]),
        1e-9 * np.eye(3),
        np.array([[1e-4]]),
    )
    soc = np.empty(len(drive))
    for row, (voltage_v, current_a) in enumerate(zip(drive.voltage_v, drive.current_a, strict=True)):
        ukf.predict(current_a=current_a)
        ukf.update([voltage_v], current_a=current_a)
        soc[row] = ukf.x[0]
    return soc


def main() -> bool:
    model = training.fit(simulator.laboratory(), simulator.CAPACITY_AH, ["ekf", *TARGETS])
    drive, circuit = simulator.simulate(20_000, seed=1, initial_soc=0.9).recording, Circuit.of(model, "ekf")
    short = drive[:1000]
    expected = peer_soc(circuit, short)
    peer_s, met = cpu_seconds(partial(peer_soc, circuit, short), len(short)), True
    for name, target in TARGETS.items():
        if (apart := np.abs(estimate(short, model, name).soc - expected)[300:].max()) > 0.01:
            sys.exit(f"{name} and filterpy are {100 * apart:.1f} SoC points apart")
        estimator = Estimator(model, name)
        ours_s = cpu_seconds(partial(estimator.step, estimator.start(), drive.samples), len(drive))
        met &= compare(f"{name}, a sample", ours_s, "filterpy's UKF", peer_s, target)
    return met


if __name__ == "__main__":
    sys.exit(not main())
