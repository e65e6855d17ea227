"""What a model says of its cell type, as tables: the voltage curve, the resistances, and the residual on a log."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import gaussian_filter1d

from cellgauge.estimation import checked_model, estimate, estimate_health
from cellgauge.logs import Log, ReadOptions, as_recording
from estimators.circuit import equations
from estimators.circuit.equations import BEND, BEND_RATE, BRANCH, CHANNELS, OCV, SERIES, SOC_GRID, SOC_STEP, Circuit
from estimators.errors import DataError, ModelError
from estimators.fleet.baking import circuit_at
from estimators.health.ageing.prior import LONGEST_OHMIC_S
from estimators.interface import MILLI_PER_UNIT, Floats, Recording
from estimators.model import Model
from estimators.models.series import checked_mean_cell
from estimators.signals import steps_of

Columns = dict[str, Floats]

POINTS = np.flatnonzero(np.abs(SOC_GRID - 1 / 2) < (1 + SOC_STEP) / 2)  # from empty to full
SMOOTHING_SOC = 0.015  # of the curve's slope, as a table's kinks are no features of the cell
STEP_C = 10.0
RATE = 0.5  # in C, at which a resistance that depends on the current is stated
LEAST_SOH_SPAN, SOH_STEP = (
    0.04,
    0.02,
)  # a fleet's ages are shown if they span the first; a log's are rounded to the second


class Seen(NamedTuple):
    """What the model's logs covered: each a pair of the lowest and the highest."""

    soc: tuple[float, float]
    temperature_c: tuple[float, float]
    soh: tuple[float, float]

    @classmethod
    def of(cls, model: Model) -> Self:
        if fleet := model.parts.get("fleet"):
            return cls._make(map(tuple, fleet.array("seen", len(cls._fields), 2).tolist()))
        soh, envelope = Circuit.of(model).fitted_ah / model.capacity_ah, model.envelope
        return cls((0.0, 1.0), (envelope.min_temperature_c, envelope.max_temperature_c), (soh, soh))


@dataclass(frozen=True, eq=False, repr=False)
class Inspection:
    """Tables of one cell's figures. Each is a dict of columns, which `pandas.DataFrame` takes as it is."""

    curve: Columns
    """`soh`, `soc`, `ocv_v`, `hysteresis_v` and `dq_dv_ah_per_v`, at the usual temperature. The open-circuit voltage
    lies midway between charge and discharge. A fleet's model has a curve for its youngest, usual and oldest cells."""
    resistances: Columns
    """`soh`, `temperature_c`, `soc`, `ohmic_ohm`, `discharge_ohm` and `charge_ohm`, at C/2. The first resistance is
    what settles within seconds, and the others are those of a steady load."""
    residual: Columns | None
    """For each usable row of the log: `time_s`, `soc`, `current_a`, `voltage_v`, `model_v` and `residual_v`. The SoC
    is the log's reference if it has one, and else the default estimator's, which takes up some of the error."""
    seen_soc: tuple[float, float]
    """The range that a fleet's logs covered. Outside it, the tables rest on the starter."""
    name: str
    """What the model is, in words."""

    def __repr__(self) -> str:
        error = f"; residual {MILLI_PER_UNIT * self.rms_v:.1f} mV RMS" if self.residual else ""
        return f"<Inspection of {self.name}{error}>"

    @property
    def rms_v(self) -> float:
        """The residual's root mean square, in V; NaN without a log."""
        return float(np.sqrt(np.mean(self.residual["residual_v"] ** 2))) if self.residual else np.nan


def inspect_model(model: Model, log: "Log | None" = None, *, read_options: ReadOptions | None = None) -> Inspection:
    """A model's voltage curve, dQ/dV and resistances, and how far its voltage lies from a log's.

    Args:
        model: A fitted or starter model.
        log: One battery's: a `Recording`, a path or a table. A pack counts as its mean cell.
        read_options: Overrides of the reader's decisions, for a path or a table.

    Returns:
        The tables, which `plot_model` draws.

    Raises:
        ModelError: The model has no circuit, or weighs several chemistries.
        DataError: The log cannot be read, or has no usable row.
    """
    model = checked_model(model)
    if model.any_chemistry:
        raise ModelError("this model weighs every chemistry, so it has no one curve; name one in place of 'auto'")
    seen, fleet = Seen.of(model), model.parts.get("fleet")
    usual = fleet.number("usual_capacity") if fleet else seen.soh[0]
    sohs = np.round([seen.soh[1], usual, seen.soh[0]] if np.ptp(seen.soh) > LEAST_SOH_SPAN else [usual], 3)
    residual = None if log is None else _residual(model, checked_mean_cell(as_recording(log, read_options)), usual)
    kind = "a starter" if model.parts.get("fused") and "curves_v" in model.part("fused").arrays else "laboratory logs"
    name = f"{model.capacity_ah:g} Ah, from " + (f"a fleet of {fleet.number('batteries'):,.0f}" if fleet else kind)
    curves, resistances = [_curve(model, soh) for soh in sohs], [_resistances(model, soh, seen) for soh in sohs]
    return Inspection(_joined(curves), _joined(resistances), residual, seen.soc, f"model {model.fingerprint}: {name}")


def _joined(tables: list[Columns]) -> Columns:
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def _curve(model: Model, soh: float) -> Columns:
    circuit, usual_c = circuit_at(model, soh, False), model.envelope.usual_temperature_c
    curve_v = circuit.curve(OCV, usual_c)[POINTS]
    slope_v = gaussian_filter1d(np.gradient(curve_v, SOC_STEP), SMOOTHING_SOC / SOC_STEP, mode="nearest")
    return {
        "soh": np.full(len(POINTS), soh),
        "soc": SOC_GRID[POINTS].round(3) + 0.0,
        "ocv_v": curve_v,
        "hysteresis_v": (circuit.curve(equations.HYSTERESIS, usual_c) + circuit.curve(equations.SIGN, usual_c))[POINTS],
        "dq_dv_ah_per_v": circuit.fitted_ah / np.where(slope_v > 0, slope_v, np.nan),
    }


def _resistances(model: Model, soh: float, seen: Seen) -> Columns:
    """At the lowest and the highest temperature of the logs, and at round ones between."""
    draining, charging = (circuit_at(model, soh, each) for each in (False, True))
    (low_c, high_c), quick = np.round(seen.temperature_c), draining.time_constants_s < LONGEST_OHMIC_S
    between_c = np.arange(np.ceil(low_c / STEP_C + 1 / 2), high_c / STEP_C - 1 / 2) * STEP_C
    temperatures_c = np.unique([low_c, *between_c, high_c]) + 0.0
    table, charged = (
        np.array(
            [[each.curve(channel, celsius)[POINTS] for channel in range(CHANNELS)] for celsius in temperatures_c]
        ).transpose(0, 2, 1)
        for each in (draining, charging)
    )
    ohmic_ohm = table[..., SERIES] + table[..., BEND] * np.arcsinh(RATE / BEND_RATE) / (RATE * model.capacity_ah)
    ohmic_ohm += table[..., BRANCH:] @ quick
    return {
        "soh": np.full(ohmic_ohm.size, soh),
        "temperature_c": np.repeat(temperatures_c, len(POINTS)),
        "soc": np.tile(SOC_GRID[POINTS].round(3) + 0.0, len(temperatures_c)),
        "ohmic_ohm": ohmic_ohm.ravel(),
        "discharge_ohm": (ohmic_ohm + table[..., BRANCH:] @ ~quick).ravel(),
        "charge_ohm": (ohmic_ohm + charged[..., BRANCH:] @ ~quick).ravel(),
    }


def _residual(model: Model, log: Recording, usual_soh: float) -> Columns:
    steps, circuit = steps_of(model, log), circuit_at(model, usual_soh, False)
    soc = (
        log.soc
        if np.isfinite(log.soc).any()
        else estimate(log, model, "fused" if "fused" in model.parts else "cdkf").soc
    )
    soc, sohs = soc[steps.rows], np.full(len(steps.rows), usual_soh)
    if not (known := np.isfinite(soc)).any():
        raise DataError(f"{log.name}: no sample has a time, a current, a SoC and the voltage of such a cell")
    if "fleet" in model.parts:
        sohs = (
            SOH_STEP
            * np.nan_to_num(estimate_health(log, model).soh[steps.rows] / SOH_STEP, nan=usual_soh / SOH_STEP).round()
        )
    regressors = equations.regressor_series(circuit, steps.dt_s, steps.current_a, steps.charge_ah, 0.0)
    layers = ((steps.temperature_c - circuit.first_temperature_c) / circuit.temperature_step_c).clip(
        0, len(circuit.table) - 1
    )
    places, model_v = np.column_stack((layers, np.nan_to_num(soc).clip(*SOC_GRID[[0, -1]]))), np.zeros(len(soc))
    for soh in np.unique(sohs):
        for charging in (False, True):
            rows = (sohs == soh) & ((regressors[:, -2] > 0) == charging)
            table = circuit_at(model, soh, charging).table
            coefficients = RegularGridInterpolator((np.arange(len(table)), SOC_GRID), table)(places[rows])
            model_v[rows] = (coefficients * regressors[rows]).sum(axis=1)
    columns = {"time_s": log.time_s[steps.rows], "soc": soc, "current_a": steps.current_a, "voltage_v": steps.voltage_v}
    columns |= {"model_v": model_v, "residual_v": steps.voltage_v - model_v}
    return {name: column[known] for name, column in columns.items()}
