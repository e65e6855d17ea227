"""Made-up cycler tests of a 2 Ah cell, worked out in closed form so that the true capacity is known exactly."""

import numpy as np

from estimators.health import Checkup, Pulse
from estimators.interface import Recording
from estimators.model import Envelope, Model

BARE = Model(2.0, Envelope(2.7, 4.22, 20, 30, 25, 2, 4))
_SOC = [0, 0.02, 0.06, 0.2, 0.5, 0.8, 1]
_OCV = [2.8, 3.25, 3.45, 3.58, 3.75, 4.0, 4.2]


def recording(name, *pieces, celsius=25.0):
    """Pieces are (seconds for each row, voltages, current)."""
    dt_s, voltage_v, current_a = np.concatenate([np.broadcast_arrays(*piece) for piece in pieces], axis=1)
    size = len(dt_s)
    return Recording(name, dt_s.cumsum(), voltage_v, current_a, np.full(size, celsius), np.full(size, np.nan))


def rest(voltage_v, rows=10):
    return 20.0, np.full(rows, voltage_v), 0.0


def run(capacity_ah, first_soc, last_soc, current_a, ohm=0.05):
    soc = np.linspace(first_soc, last_soc, 201)[1:]
    seconds = (last_soc - first_soc) * capacity_ah / current_a * 3600 / len(soc)
    return seconds, np.minimum(np.interp(soc, _SOC, _OCV) + ohm * current_a, 4.2), current_a


def cycle(capacity_ah):
    """From full: a 1C discharge that ends at 2.7 V, and a CC-CV charge."""
    taper_a = np.geomspace(1.5, 0.05, 60)
    hold = (0.06 * capacity_ah * 3600 / taper_a.sum(), np.full(60, 4.2), taper_a)
    return rest(4.195), run(capacity_ah, 1, 0, -2.0), rest(2.9, 3), run(capacity_ah, 0, 0.94, 1.5), hold


def life(capacities_ah, name="life"):
    return recording(name, *(piece for capacity_ah in capacities_ah for piece in cycle(capacity_ah)))


def knee(cycles):
    """Reaches 70 % of 2 Ah after `cycles`."""
    age = np.arange(int(1.1 * cycles)) / cycles
    return 2.0 - 0.6 * (0.5 * age + 0.5 * age**5)


def pulse(capacity_ah, soc, current_a, rng):
    """20 s of current and 30 s of rest. Resistance grows, and relaxation slows, as capacity fades."""
    time_s, worn = np.arange(51.0), 2.0 / capacity_ah
    on = (time_s > 0) & (time_s <= 20)
    tau_s = 4 * worn + 6 * soc
    lag = (1 - np.exp(-np.minimum(time_s, 20) / tau_s)) * np.exp(-np.maximum(time_s - 20, 0) / tau_s)
    change_v = current_a * (0.03 * worn * on + 0.02 * worn**2 * lag) + rng.normal(0, 2e-4, 51)
    return Pulse(time_s, np.interp(soc, _SOC, _OCV) + change_v, current_a * on, soc, 25.0)


def checkups(cell, capacities_ah):
    rng = np.random.default_rng(ord(cell))
    kinds = [(0.3, 2.0), (0.3, -2.0), (0.7, -2.0)]
    return [Checkup(cell, each, [pulse(each, *kind, rng) for kind in kinds]) for each in capacities_ah]
