"""An ageing cell under its BMS: a single-particle model on the electrodes of one of PyBaMM's parameter sets.

The set gives each electrode's curve, capacity, diffusion time and kinetics. The electrolyte, the hysteresis, the cold's
effect on transport and the ageing are round figures. Charge is in nominal capacities, and a drop in V at 1C.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.filtering.compiled import compiled, inlined
from estimators.interface import SECONDS_PER_HOUR, Floats

FARADAY, GAS = 96485.33, 8.314
ROOM_K, ZERO_C_K = 298.15, 273.15
STOICHIOMETRY = np.linspace(0, 1, 2001)
DIFFUSION_SHARES = (0.1, 0.3, 0.5, 0.7, 0.9)  # the stoichiometries over which a diffusivity is averaged
ROOTS, GAINS = (4.493, 7.725, 14.0), (0.0330, 0.0112, 0.0225)
"""The modes of diffusion in a sphere, the last standing for all higher ones. The gains add up to 1/15."""
DIFFUSION_J_MOL, ELECTROLYTE_J_MOL = 25e3, 17e3
OHMIC_V, ELECTROLYTE_V, ELECTROLYTE_S = 0.03, 0.025, 40.0
HYSTERESIS_SPAN = 0.04
# At an age of 1: the shares of lithium and of each electrode that are lost, and the drop across the film.
LOST_LITHIUM, LOST_NEGATIVE, LOST_POSITIVE, FILM_V = 0.17, 0.06, 0.04, 0.04
END_RATE = 0.05  # of a charge's taper
HALVINGS = 12

NEGATIVE, POSITIVE = range(2)
# A state is the lithium in the positive electrode, the electrolyte's current, the hysteresis, and the modes.
STORED, LAGGED, SIDE, MODES = range(4)
STATE_SIZE = MODES + 2 * len(ROOTS)


class Cell(NamedTuple):
    """Arrays have a row for each electrode."""

    curves_v: Floats
    capacities: Floats
    diffusion_s: Floats
    exchange_rates: Floats
    """At half stoichiometry and 25 °C."""
    kinetics_j_mol: Floats
    lithium: float
    hysteresis_v: float
    empty_v: float
    full_v: float


class Duty(NamedTuple):
    """What is asked of a cell, row by row. The BMS keeps it within `floor` and `ceiling` of SoC, and its voltages."""

    dt_s: Floats
    rate: Floats
    temperature_c: Floats
    floor: Floats
    ceiling: Floats
    logged: NDArray[np.bool_]


def cell_of(name: str, hysteresis_v: float, empty_v: float) -> Cell:
    import pybamm

    values, rows, lithium = pybamm.ParameterValues(name), [], 0.0
    nominal_ah = values["Nominal cell capacity [A.h]"]
    area_m2 = values["Electrode height [m]"] * values["Electrode width [m]"]
    area_m2 *= values["Number of electrodes connected in parallel to make a cell"]

    def at(key: str, *arguments: float) -> float:
        value = values[key]
        return float(values.evaluate(value(*map(pybamm.Scalar, arguments)))) if callable(value) else float(value)

    for side in ("Negative", "Positive"):
        electrode, radius_m = f"{side} electrode", values[f"{side} particle radius [m]"]
        most = values[f"Maximum concentration in {electrode.lower()} [mol.m-3]"]
        active_m3 = area_m2 * values[f"{electrode} thickness [m]"]
        active_m3 *= values[f"{electrode} active material volume fraction"]
        capacity = FARADAY * most * active_m3 / SECONDS_PER_HOUR / nominal_ah
        lithium += capacity * values[f"Initial concentration in {electrode.lower()} [mol.m-3]"] / most
        warm, cold = (
            at(f"{electrode} exchange-current density [A.m-2]", 1000.0, most / 2, most, kelvin)
            for kelvin in (ROOM_K, ZERO_C_K)
        )
        diffusivities = [at(f"{side} particle diffusivity [m2.s-1]", share, ROOM_K) for share in DIFFUSION_SHARES]
        rows.append(
            (
                values.evaluate(values[f"{electrode} OCP [V]"](pybamm.Vector(STOICHIOMETRY))).ravel(),
                capacity,
                radius_m**2 / np.exp(np.log(diffusivities).mean()),
                warm * 3 * active_m3 / radius_m / nominal_ah,
                GAS * math.log(warm / cold) / (1 / ZERO_C_K - 1 / ROOM_K),
            )
        )
    curves_v, capacities, diffusion_s, exchange, kinetics = map(np.array, zip(*rows, strict=True))
    full_v = float(values["Upper voltage cut-off [V]"])
    return Cell(curves_v, capacities, diffusion_s, exchange, kinetics, lithium, hysteresis_v, empty_v, full_v)


@inlined
def _aged(cell: Cell, age: float) -> tuple[float, float, float]:
    """The lithium that is left, and the two electrodes' capacities."""
    return (
        cell.lithium * (1 - LOST_LITHIUM * (age + math.sqrt(age)) / 2),
        cell.capacities[NEGATIVE] * (1 - LOST_NEGATIVE * age),
        cell.capacities[POSITIVE] * (1 - LOST_POSITIVE * age),
    )


def window(cell: Cell, age: float) -> Floats:
    """The lithium in the positive electrode at the open-circuit voltages of empty and of full."""
    lithium, negative, positive = _aged(cell, age)
    stored = positive * STOICHIOMETRY
    open_v = cell.curves_v[POSITIVE] - np.interp((lithium - stored) / negative, STOICHIOMETRY, cell.curves_v[NEGATIVE])
    return np.interp([-cell.empty_v, -cell.full_v], np.maximum.accumulate(-open_v), stored)


@compiled
def _step(cell: Cell, state: Floats, after: Floats, age: float, dt_s: float, rate: float, kelvin: float) -> float:
    """Put the state at the end of a row into `after`, and give the voltage then."""
    lithium, negative, positive = _aged(cell, age)
    cold, charge = (1 / kelvin - 1 / ROOM_K) / GAS, rate * dt_s / SECONDS_PER_HOUR
    after[STORED] = state[STORED] - charge
    after[LAGGED] = rate + (state[LAGGED] - rate) * math.exp(-dt_s / ELECTROLYTE_S)
    side = math.copysign(1.0, rate)
    after[SIDE] = side + (state[SIDE] - side) * math.exp(-abs(charge) / HYSTERESIS_SPAN)
    voltage_v = ((OHMIC_V + FILM_V * age) * rate + ELECTROLYTE_V * after[LAGGED]) * math.exp(ELECTROLYTE_J_MOL * cold)
    for electrode in (NEGATIVE, POSITIVE):
        sign, capacity = (1.0, positive) if electrode == POSITIVE else (-1.0, negative)
        surface = (after[STORED] if electrode == POSITIVE else lithium - after[STORED]) / capacity
        diffusion_s = cell.diffusion_s[electrode] * math.exp(DIFFUSION_J_MOL * cold)
        for mode in range(len(ROOTS)):
            place = MODES + electrode * len(ROOTS) + mode
            steady = -sign * GAINS[mode] * diffusion_s * rate / capacity / SECONDS_PER_HOUR
            after[place] = steady + (state[place] - steady) * math.exp(-dt_s * ROOTS[mode] ** 2 / diffusion_s)
            surface += after[place]
        surface, points = min(max(surface, 1e-6), 1 - 1e-6), cell.curves_v.shape[1] - 1
        point = int(surface * points)
        below_v, above_v = cell.curves_v[electrode, point], cell.curves_v[electrode, point + 1]
        voltage_v += sign * (below_v + (surface * points - point) * (above_v - below_v))
        exchange = cell.exchange_rates[electrode] * math.exp(-cell.kinetics_j_mol[electrode] * cold)
        exchange *= 2 * math.sqrt(surface * (1 - surface)) * capacity / cell.capacities[electrode]
        voltage_v += 2 * GAS * kelvin / FARADAY * math.asinh(rate / exchange / 2)  # Butler and Volmer
    return voltage_v + cell.hysteresis_v * after[SIDE]


@compiled
def run(cell: Cell, duty: Duty, ages: Floats, empty: Floats, full: Floats, soc: float) -> tuple[Floats, Floats]:
    """The voltage and the rate of each row, from rest at `soc`. `empty` and `full` are the `window` at each row."""
    voltages_v, rates = np.empty(len(ages)), np.empty(len(ages))
    state, after, stopped = np.zeros(STATE_SIZE), np.zeros(STATE_SIZE), 0.0
    state[STORED] = empty[0] + soc * (full[0] - empty[0])
    for row in range(len(ages)):
        rate, dt_s, kelvin = duty.rate[row], duty.dt_s[row], duty.temperature_c[row] + ZERO_C_K
        soc = (state[STORED] - empty[row]) / (full[row] - empty[row])
        # A charge or a discharge that has ended at a voltage stays so until the current is reversed.
        stopped = 0.0 if rate * stopped < 0 else stopped
        if rate * stopped > 0 or (soc >= duty.ceiling[row] if rate > 0 else soc <= duty.floor[row]):
            rate = 0.0
        voltage_v = _step(cell, state, after, ages[row], dt_s, rate, kelvin)
        if rate > 0 and voltage_v > cell.full_v:
            low, high = 0.0, rate
            for _ in range(HALVINGS):
                rate = (low + high) / 2
                voltage_v = _step(cell, state, after, ages[row], dt_s, rate, kelvin)
                low, high = (low, rate) if voltage_v > cell.full_v else (rate, high)
            stopped = 1.0 if rate < END_RATE else 0.0
        elif rate < 0 and voltage_v < cell.empty_v:
            stopped = -1.0
        state, after = after, state
        voltages_v[row], rates[row] = voltage_v, rate
    return voltages_v, rates
