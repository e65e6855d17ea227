"""The circuit's parameters and equations.

    v = OCV + M h + M0 s + R0 i + K asinh(i / i0) + Σ Rj iRj

Every coefficient is a table over temperature and SoC. The terms that they multiply, the *regressors*, follow from the
current alone. The asinh term is the Butler-Volmer bend, which a cold cell shows plainly.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from estimators.errors import ModelError
from estimators.filtering.compiled import compiled, inlined
from estimators.interface import SECONDS_PER_HOUR, Floats, floats
from estimators.model import Model

BRANCHES = 4
# The tables' channels, which are also the places in a vector of regressors.
OCV, SIGN, SERIES, BEND, HYSTERESIS, BRANCH = range(6)
CHANNELS = BRANCH + BRANCHES

LOWEST_SOC, SOC_STEP, SOC_POINTS = -0.1, 0.005, 231
SOC_GRID = LOWEST_SOC + SOC_STEP * np.arange(SOC_POINTS)
FULL_SHARE = 0.3
"""The share of logs that begin at the end of a charge."""
BEND_RATE = 0.5
"""i0, in multiples of the capacity."""
SIGN_DEADBAND_H = 15  # the sign term s holds below C/15: through a rest, and through a sensor's offset of C/20
FORGOTTEN_DECAY = 0.05  # a branch that keeps less than this over a step has forgotten all but the last reading

NEW_SOH = 0.97  # new cells and measurements of their capacity differ by 3 %, so wear is counted from here
MOST_WEAR = 0.6  # a share of the capacity; a cell that seems to have lost more is mismeasured or long dead
STRANDED_POWER = 3  # the charge that wear leaves behind shifts SoC by wear × (1 − SoC) to this power

# The prior on a cell whose past is unknown.
LOADED_H = 10  # from C/10 up it is taken to have been under load for a while
PRIOR_LOAD_S = 30  # for about this long: slower branches have not caught up with the present current
PRIOR_HYSTERESIS, PRIOR_HYSTERESIS_STD = 0.5, 0.7  # halfway to the load's side, but anywhere from −1 to 1
PRIOR_PRESENT_SHARE = 0.3  # a branch current's standard deviation is this share of the present current,
PRIOR_RESTED_SHARE, PRIOR_LOADED_SHARE = 0.1, 0.3  # plus the first share of the usual one, and the second under load

SOC_DIVISIONS = 200  # a voltage is turned into SoC by trying each half point
_STUDENT_DEGREES = 15  # of freedom, for the residual: its tails are heavy enough that some SoC always fits best
_STUDENT_POWER = -(_STUDENT_DEGREES + 1) // 2


class Circuit(NamedTuple):
    table: Floats
    """Coefficients by temperature, SoC and channel."""
    error_v: Floats
    """The voltage's RMS error on logs left out of the fit, by temperature and SoC."""
    first_temperature_c: float
    temperature_step_c: float
    time_constants_s: Floats
    hysteresis_rate: float
    """Plett's γ: how often the dynamic hysteresis would relax by 1/e over one full capacity."""
    efficiency: float
    capacity_ah: float
    usual_current_a: float
    """The RMS current of the training logs under load."""
    fitted_ah: float
    """The charge that the training cells held, which in ageing logs is not the rated capacity."""

    @classmethod
    def of(cls, model: Model, name: str = "circuit") -> Self:
        part = model.part(name)
        table = part.array("table", None, SOC_POINTS, CHANNELS)
        circuit = cls(
            table,
            part.array("error_v", len(table), SOC_POINTS),
            part.number("first_temperature_c"),
            part.number("temperature_step_c"),
            part.array("time_constants_s", BRANCHES),
            part.number("hysteresis_rate"),
            part.number("efficiency"),
            model.capacity_ah,
            part.number("usual_current_a"),
            model.capacity_ah * (part.number("fitted_soh") if "fitted_soh" in part.settings else 1.0),
        )
        positive = (circuit.temperature_step_c, circuit.efficiency, circuit.fitted_ah, *circuit.time_constants_s)
        if len(table) < 2 or min(*positive, circuit.error_v.min()) <= 0 or circuit.hysteresis_rate < 0:
            raise ModelError("the model's circuit has parameters that no cell can have; fit it again")
        return circuit

    def curve(self, channel: int, temperature_c: float) -> Floats:
        """One coefficient along `SOC_GRID`."""
        layer, share = place_temperature(self, float(temperature_c))
        return floats((1 - share) * self.table[layer, :, channel] + share * self.table[layer + 1, :, channel])


@inlined
def place_temperature(circuit: Circuit, temperature_c: float) -> tuple[int, float]:
    """The table layer below a temperature and the share of the one above. The end layers hold beyond the ends."""
    last = circuit.table.shape[0] - 1
    position = min(max((temperature_c - circuit.first_temperature_c) / circuit.temperature_step_c, 0.0), last)
    layer = min(max(int(position), 0), last - 1)
    return layer, position - layer


@inlined
def place_soc(soc: float) -> tuple[int, float]:
    position = min(max((soc - LOWEST_SOC) * (1 / SOC_STEP), 0.0), SOC_POINTS - 1.0)
    point = min(max(int(position), 0), SOC_POINTS - 2)
    return point, position - point


@inlined
def coefficient(table: Floats, layer: int, warm: float, point: int, up: float, channel: int) -> float:
    cold_side = table[layer, point, channel] * (1 - up) + table[layer, point + 1, channel] * up
    warm_side = table[layer + 1, point, channel] * (1 - up) + table[layer + 1, point + 1, channel] * up
    return cold_side * (1 - warm) + warm_side * warm


@inlined
def voltage(table: Floats, layer: int, warm: float, soc: float, regressors: Floats) -> float:
    """The terminal voltage (the ensemble paper's equation 8)."""
    point, up = place_soc(soc)
    total = 0.0
    for channel in range(CHANNELS):
        total += coefficient(table, layer, warm, point, up, channel) * regressors[channel]
    return total


@inlined
def voltage_error(error_v: Floats, layer: int, warm: float, soc: float) -> float:
    point, up = place_soc(soc)
    cold_side = error_v[layer, point] * (1 - up) + error_v[layer, point + 1] * up
    return cold_side * (1 - warm) + (error_v[layer + 1, point] * (1 - up) + error_v[layer + 1, point + 1] * up) * warm


@inlined
def wear_of(circuit: Circuit, capacity_ah: float) -> float:
    """The share of the fitted cell's capacity that is gone, beyond what cells and measurements differ by."""
    return min(max(NEW_SOH - capacity_ah / circuit.fitted_ah, 0.0), MOST_WEAR)


@inlined
def wear_error(table: Floats, layer: int, warm: float, soc: float, voltage_v: float, wear: float) -> float:
    """How far a worn cell's voltage may lie from the circuit's.

    Its overpotential grows by about the share of capacity that it lost. It also reaches the cut-off with charge
    left behind, so near empty it rests and charges at the voltage of a higher SoC.
    """
    point, up = place_soc(soc)
    rest_v = coefficient(table, layer, warm, point, up, OCV)
    point, up = place_soc(soc + wear * max(1 - soc, 0.0) ** STRANDED_POWER)
    return math.hypot(wear * (voltage_v - rest_v), coefficient(table, layer, warm, point, up, OCV) - rest_v)


@inlined
def stored(circuit: Circuit, charge_ah: float) -> float:
    """The part of a charge that the cell keeps."""
    return charge_ah * circuit.efficiency if charge_ah > 0 else charge_ah


@inlined
def set_current(regressors: Floats, current_a: float, capacity_ah: float) -> None:
    """Set the terms that follow the current at once."""
    ratio = abs(current_a) / (BEND_RATE * capacity_ah)
    regressors[OCV], regressors[SERIES] = 1.0, current_a
    regressors[BEND] = math.copysign(math.log(ratio + math.sqrt(ratio * ratio + 1)), current_a)
    if abs(current_a) > capacity_ah / SIGN_DEADBAND_H:
        regressors[SIGN] = math.copysign(1.0, current_a)


@inlined
def relax(circuit: Circuit, regressors: Floats, decay: Floats, dt_s: float, current_a: float, charge_ah: float) -> None:
    """Advance the regressors by one step (equation 7), and put each lagging term's own decay into `decay`.

    `decay[OCV]` remembers the step that the branches' decays are for, as most logs keep to one.
    """
    set_current(regressors, current_a, circuit.capacity_ah)
    if decay[OCV] != dt_s or dt_s == 0:
        decay[OCV] = dt_s
        for branch in range(BRANCHES):
            decay[BRANCH + branch] = math.exp(-dt_s / circuit.time_constants_s[branch])
    mean_a = charge_ah * SECONDS_PER_HOUR / dt_s if dt_s > 0 else current_a
    for branch in range(BRANCHES):
        # Over a gap the quick branches have seen the last reading, and the slow ones the mean current.
        share = decay[BRANCH + branch]
        input_a = mean_a if share > FORGOTTEN_DECAY else current_a
        regressors[BRANCH + branch] = share * regressors[BRANCH + branch] + (1 - share) * input_a
    share = decay[HYSTERESIS] = math.exp(-circuit.hysteresis_rate * abs(charge_ah) / circuit.capacity_ah)
    regressors[HYSTERESIS] = share * regressors[HYSTERESIS] + math.copysign(1 - share, charge_ah)


@inlined
def guess_regressors(circuit: Circuit, regressors: Floats, stds: Floats, current_a: float) -> None:
    """The regressors of a cell whose past is unknown, and each term's standard deviation."""
    regressors[:] = stds[:] = 0.0
    set_current(regressors, current_a, circuit.capacity_ah)
    loaded = min(abs(current_a) * LOADED_H / circuit.capacity_ah, 1.0)
    regressors[HYSTERESIS], stds[HYSTERESIS] = math.copysign(PRIOR_HYSTERESIS * loaded, current_a), PRIOR_HYSTERESIS_STD
    usual_share = PRIOR_RESTED_SHARE + PRIOR_LOADED_SHARE * loaded
    for branch in range(BRANCHES):
        share = 1 / math.sqrt(1 + circuit.time_constants_s[branch] / PRIOR_LOAD_S)
        regressors[BRANCH + branch] = share * current_a
        stds[BRANCH + branch] = PRIOR_PRESENT_SHARE * abs(current_a) + usual_share * circuit.usual_current_a


@compiled
def soc_from_voltage(circuit: Circuit, voltage_v: float, current_a: float, temperature_c: float) -> tuple[float, float]:
    """The mean and standard deviation of SoC given one sample and nothing else."""
    regressors, stds = np.empty(CHANNELS), np.empty(CHANNELS)
    guess_regressors(circuit, regressors, stds, current_a)
    layer, warm = place_temperature(circuit, temperature_c)
    total = first = second = 0.0
    for index in range(SOC_DIVISIONS + 1):
        soc = index / SOC_DIVISIONS
        point, up = place_soc(soc)
        variance = voltage_error(circuit.error_v, layer, warm, soc) ** 2
        for channel in range(HYSTERESIS, CHANNELS):
            variance += (coefficient(circuit.table, layer, warm, point, up, channel) * stds[channel]) ** 2
        residual_v = voltage_v - voltage(circuit.table, layer, warm, soc, regressors)
        if index == SOC_DIVISIONS:  # a cell fresh from the charger stands above its curve, by however much
            residual_v = min(residual_v, 0.0)
        weight = (1 + residual_v**2 / variance / _STUDENT_DEGREES) ** _STUDENT_POWER / math.sqrt(variance)
        weight *= SOC_DIVISIONS * FULL_SHARE if index == SOC_DIVISIONS and residual_v == 0 else 1.0
        total, first, second = total + weight, first + weight * soc, second + weight * soc * soc
    return first / total, math.sqrt(max(second / total - (first / total) ** 2, 0.0) + SOC_STEP**2)


@compiled
def regressor_series(
    circuit: Circuit, dt_s: Floats, current_a: Floats, charge_ah: Floats, first_hysteresis: float
) -> Floats:
    """The regressors at each step of a run that begins at rest."""
    result = np.empty((len(dt_s), CHANNELS))
    regressors, decay = np.zeros(CHANNELS), np.zeros(CHANNELS)
    regressors[HYSTERESIS] = regressors[SIGN] = first_hysteresis
    for step in range(len(dt_s)):
        relax(circuit, regressors, decay, dt_s[step], current_a[step], charge_ah[step])
        for channel in range(CHANNELS):
            result[step, channel] = regressors[channel]
    return result
