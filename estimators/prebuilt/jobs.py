"""Small runs that reach every kernel of the default estimator, health, packs, the window learner and the simulators.

A kernel depends on its arguments' types alone, so any model and any samples will do. The jobs `APART` share no kernel,
so they can compile side by side; the longest come first.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from estimators import simulator, training
from estimators.battery import BatteryEstimator
from estimators.health import HealthEstimator, curves, pulses
from estimators.health.regression import FEATURES, Regressions
from estimators.interface import Floats, Samples, Steps
from estimators.methods.slm import WindowLearner
from estimators.model import Model, Part
from estimators.models.starter import starter_model
from estimators.packs import PackEstimator
from estimators.packs.simulator import Pack, simulate_pack
from estimators.packs.state import ROW
from estimators.registry import DEFAULT, method_class

_MODEL, _SAMPLES = starter_model("nmc", 1.0), Samples.of(0.0, 3.5, 0.0)
_CELLS = 2  # the smallest pack


def method(name: str = DEFAULT) -> None:
    """On no steps, as real ones would need the screen."""
    floats, ints = np.zeros(0), np.zeros(0, np.int64)
    others = {"begins": np.zeros(0, np.bool_), "flags": ints, "rows": ints, "bounds": np.zeros(2, np.int64)}
    chosen = method_class(name)(_MODEL)
    chosen.advance(np.zeros((1, chosen.state_size)), Steps._make(others.get(field, floats) for field in Steps._fields))


def health() -> None:
    estimator = HealthEstimator(_with_health(_MODEL))
    estimator.step(estimator.start(), _SAMPLES)


def pack() -> None:
    packs = PackEstimator(_MODEL)
    packs.step(packs.start_pack(_CELLS), np.zeros(1, ROW), np.full((1, _CELLS), np.nan))


def simulators() -> None:
    simulator.simulate(1)
    next(simulate_pack(Pack(_CELLS)))


def window() -> None:
    learner = WindowLearner(_MODEL)
    learner.step(learner.start(), _SAMPLES, [0.5])


def reserve_and_fit() -> None:
    battery = BatteryEstimator(_MODEL)
    battery.packs.estimates(battery.advance(battery.start(), _SAMPLES).described, 1)
    battery.take_test(battery.start(), _MODEL.capacity_ah)
    training.fit(simulator.laboratory(), simulator.CAPACITY_AH, [DEFAULT])
    field = [replace(log, soc=np.nan * log.soc) for log in simulator.laboratory()]
    training.fit(field, simulator.CAPACITY_AH, [DEFAULT], chemistry="nmc", initial_soh=1.0)


APART: tuple[Callable[[], None], ...] = (method, health, pack, simulators)
AFTERWARDS: tuple[Callable[[], None], ...] = (window, reserve_and_fit)
"""These need kernels of the others."""
FOR_THIS_CPU = window
"""Is built a second time, for the builder's own CPU: AVX-512 saves a sixth of its time, and none of the others'."""


def _with_health(model: Model) -> Model:
    """With one partial curve and one kind of pulse, which mean nothing, as if fitted on ageing logs and check-ups."""

    def regressions(prefix: str, count: int) -> dict[str, Floats]:
        empty = Regressions.of(None, prefix, 0)._asdict()
        return {f"{prefix}_{name}": np.ones((count, *array.shape[1:])) for name, array in empty.items()}

    settings = {"full_voltage_v": model.envelope.max_voltage_v, "empty_voltage_v": model.envelope.min_voltage_v}
    settings |= dict.fromkeys(("pulse_step_s", "pulse_coldest_c", "pulse_warmest_c"), 1.0)
    arrays = {
        "curve_windows": np.zeros((1, curves.WINDOW_SIZE)),
        "pulse_currents_a": np.ones((1, pulses.POINTS)),
        "pulse_edges": np.array([0, pulses.POINTS]),
        "pulse_discriminants": np.ones((1, FEATURES + 1)),
        "pulse_joint": np.ones((1, FEATURES, FEATURES)),
    }
    return model.with_part("health", Part(settings, arrays | regressions("curve", 1) | regressions("pulse", 2)))
