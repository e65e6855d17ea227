"""What is believed of a battery's voltage before it is seen, and of the way that it changes with age.

The *shape* is all that a fit finds but for the sensor's errors and the capacity. After a fade f it is

    shape = new + f · path + scatter

where each of the three is Gaussian. A *drop* is a resistance times the rated capacity: the voltage at 1C.
"""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from estimators.circuit import equations
from estimators.circuit.equations import BEND, BEND_RATE, BRANCH, OCV, SERIES, SIGN, SOC_GRID, SOC_POINTS, Circuit
from estimators.errors import ModelError
from estimators.health.ageing.calibration import Calibration
from estimators.interface import Floats, floats
from estimators.model import Model

KNOTS = np.array([-0.04, 0, 0.02, 0.05, 0.09, 0.14, *np.linspace(0.2, 0.9, 15), 0.94, 0.97, 0.985, 1, 1.02])
"""The SoCs between which the curve's correction is linear. They are closest where curves bend most."""
LOAD_KNOTS = np.array([0, 0.1, 0.25, 0.5, 0.75, 0.9, 1])
KNOT_PLACES, LOAD_PLACES = (np.interp(SOC_GRID, each, np.arange(len(each))) for each in (KNOTS, LOAD_KNOTS))

# What a fit finds. The first three have a value for each knot.
CURVE = 0  # added to the model's open-circuit voltage, in V
CHARGING = CURVE + len(KNOTS)  # a further drop on charge, as a share of the lagging one
DRAINING = CHARGING + len(LOAD_KNOTS)  # the same on discharge
(
    OHMIC,  # the logarithm of a factor on the model's drop that follows the current within seconds
    LAGGING,  # the same for the rest of the drop
    SLOW_SHARE,  # of that rest, which follows the slow current and not the quick one
    BEND_SHARE,  # of it, which rises less than in proportion to the current
    LEAD,  # hours of the slow current by which the particles' surface runs ahead of their bulk
    HYSTERESIS_V,  # beyond the model's
    COLD,  # the logarithm of a further factor on both drops, for each 10 K of cold
    GAIN,  # the share of a charge's reading that is not real
    OFFSET,  # what the current sensor reads too high, in C
    PARKED_LOSS,  # the charge that is lost in each gap
    IDLE_SHARE,  # of the current that is read at rest, which is an offset too and no standby load
    HIDDEN_LOAD,  # in C, which the sensor shows as zero
    CAPACITY,  # over the rated one
) = range(DRAINING + len(LOAD_KNOTS), DRAINING + len(LOAD_KNOTS) + 13)
SHAPE, ORDER = GAIN, CAPACITY + 1

OPEN_V, SIDE_V, OHMIC_V, LAGGING_V = range(4)
"""The channels of the tables: the open-circuit voltage, the hysteresis, and the two drops."""
LONGEST_OHMIC_S = 15.0  # telemetry cannot see a quicker branch settle
LEAST_LAGGING_SHARE = 0.2  # of the ohmic drop: a fit on short pulses may find none
USUAL_DROP_V, WORKING_SHARE = 0.1, 0.8  # with no circuit: the drop, and the share of the top voltage at empty
FLAT_SLOPE_V, STEEP_SLOPE_V = 0.2, 0.6  # for each capacity, in the middle: iron phosphate's, and a layered oxide's
GRAPHITE_STEP_V, GRAPHITE_STEP_SOC = 0.035, 0.58  # from its stage 2 to stage 1
EMPTY_SLOPE_V, FULL_SLOPE_V = 8.0, 15.0  # are added below empty, and above a flat curve's full


class Spread(NamedTuple):
    """The standard deviations of one ingredient of the shape."""

    new: float
    """Among cell types."""
    path: float
    """Of its change over a fade of 1."""
    scatter: float
    """From one fit to the next, as the load and the season change."""


SPREADS = {
    # The curve, in V. A flat curve has only a share of the first four.
    "level": Spread(0.031, 0.015, 0.0032),
    "smooth": Spread(0.056, 0.015, 0.002),
    "fine": Spread(0.0077, 0.025, 0.0027),
    "bottom": Spread(0.054, 0.074, 0.011),
    "top": Spread(0.15, 0.12, 0.018),
    # The curve, as a shift along SoC: a smooth one, and that of each electrode's features.
    "shift": Spread(0.031, 0.14, 0.001),
    "positive": Spread(0.01, 0.34, 0.001),
    "negative": Spread(0.056, 0.21, 0.001),
    # The drops on charge and on discharge: smooth along SoC, and near empty.
    "load": Spread(0.26, 0.5, 0.088),
    "empty_load": Spread(1.3, 2.2, 0.42),
    "ohmic": Spread(0.7, 1.1, 0.16),
    "lagging": Spread(0.5, 0.89, 0.12),
    "slow_share": Spread(0.19, 0.42, 0.1),
    "bend_share": Spread(0.71, 0.45, 0.2),
    "lead": Spread(0.11, 0.12, 0.0099),
    "hysteresis": Spread(0.005, 0.005, 0.001),
    "cold": Spread(0.097, 0.1, 0.03),
}
SETTINGS = {
    # The mean path, and the mean of a new cell where that is not the model's.
    "positive_path": 0.6,
    "negative_path": 0.25,
    "ohmic_path": 1,
    "lagging_path": 2.6,
    "slow_share": 0.52,
    "lead": 0.021,
    "lagging": 0.84,  # a generic model's factor
    "smooth_span": 0.33,
    "fine_span": 0.048,
    "library": 1,  # times the deviations among the library's cells
    "flat": 0.26,  # a flat curve's share; of a drop and of the noise, it has the root of this
    "fitted_curve": 0.098,  # a fitted model's share of a new cell's spreads
    "fitted_load": 0.54,
    # A block's error. These add in squares, and are set high since blocks err alike.
    "noise_v": 0.011,
    "noise_load": 0.047,  # times the overpotential
    "noise_shift": 0.011,  # along SoC
    "noise_rough": 7.3,  # times the mean change of the residual from block to block
}
FLEET_NOISE = 1.35  # times those, for a model of a fleet: its narrow prior must not make the rows count for more


class Prior(NamedTuple):
    """The arrays after the knots are by family of cell types. A fitted model has one."""

    knots: Floats
    """The place of each point of `SOC_GRID` among `KNOTS`."""
    load_knots: Floats
    tables: Floats
    """By temperature, SoC and channel too."""
    mean: Floats
    path: Floats
    covariances: Floats
    """Of `new`, `path` and `scatter`."""
    noise: Floats
    """A block's four errors, as in `SETTINGS`."""
    flat: Floats
    """From 0 to 1: how far the voltage tells SoC only near the ends."""
    shares: Floats
    first_temperature_c: float
    temperature_step_c: float
    new: float
    """The capacity of the model's own cell, over the rated one."""
    generic: bool
    """Whether the model allows for another make of cell."""
    calibration: Calibration

    @classmethod
    def of(
        cls, model: Model, spreads: Mapping[str, Spread] = SPREADS, settings: Mapping[str, float] = SETTINGS
    ) -> Self:
        """Raises `ModelError` if the model's circuit or fleet is damaged."""
        table, first_c, step_c, new = _table(model)
        part, deviations_v, shares = model.parts.get("fused"), np.zeros((1, 1, SOC_POINTS)), np.ones(1)
        if part and "family_shares" in part.arrays:
            shares = part.array("family_shares", None)
            deviations_v = part.array("deviations_v", len(shares), None, SOC_POINTS)
        tables = np.repeat(table[None], len(shares), axis=0)
        if part and "curves_v" in part.arrays:
            tables[..., OPEN_V] = part.array("curves_v", len(shares), SOC_POINTS)[:, None]
            tables[..., SIDE_V] = part.array("hysteresis_v", len(shares))[:, None, None]
        generic = bool(part and "curves_v" in part.arrays)
        families = [_family(*each, generic, spreads, settings) for each in zip(tables, deviations_v, strict=True)]
        mean, path, covariances, noise, flat = (floats(np.array(each)) for each in zip(*families, strict=True))
        arrays = floats(KNOT_PLACES), floats(LOAD_PLACES), floats(tables), mean, path, covariances, noise, flat
        prior = cls(*arrays, floats(shares), first_c, step_c, new, generic, Calibration.of(None, SHAPE))
        if not (fleet := model.parts.get("fleet")):
            return prior
        learned = fleet.array("covariances", len(Spread._fields), SHAPE, SHAPE)
        if len(shares) > 1 or np.linalg.eigvalsh(learned[2]).min() <= 0:
            raise ModelError("the model's fleet has parameters that no fit gives; fit it again")
        return prior.of_fleet(
            fleet.array("mean", SHAPE), fleet.array("path", SHAPE), learned, Calibration.of(fleet, SHAPE)
        )

    def of_fleet(self, mean: Floats, path: Floats, covariances: Floats, calibration: Calibration) -> Self:
        """With what a fleet has shown of the one family in place of the generic belief."""
        mean, path, covariances = (floats(each[None].copy()) for each in (mean, path, covariances))
        noise = FLEET_NOISE * self.noise
        return self._replace(mean=mean, path=path, covariances=covariances, noise=noise, calibration=calibration)


def _table(model: Model) -> tuple[Floats, float, float, float]:
    """The circuit in four channels, the first temperature and their step, and the capacity that it was fitted on."""
    if "circuit" not in model.parts:
        top_v, table = model.envelope.max_voltage_v, np.zeros((2, SOC_POINTS, LAGGING_V + 1))
        low_v = max(model.envelope.min_voltage_v, WORKING_SHARE * top_v)
        table[..., OPEN_V], table[..., OHMIC_V] = low_v + SOC_GRID * (top_v - low_v), USUAL_DROP_V
        return table, 0.0, 1.0, 1.0
    circuit = Circuit.of(model)
    own, drops_v = circuit.table, model.capacity_ah * circuit.table[..., BRANCH:]
    quick = circuit.time_constants_s < LONGEST_OHMIC_S
    ohmic_v = model.capacity_ah * own[..., SERIES] + np.arcsinh(1 / BEND_RATE) * own[..., BEND] + drops_v @ quick
    lagging_v = np.maximum(drops_v @ ~quick, LEAST_LAGGING_SHARE * ohmic_v)
    table = np.stack((own[..., OCV], own[..., equations.HYSTERESIS] + own[..., SIGN], ohmic_v, lagging_v), axis=-1)
    return table, circuit.first_temperature_c, circuit.temperature_step_c, circuit.fitted_ah / model.capacity_ah


def _family(
    table: Floats, deviations_v: Floats, generic: bool, spreads: Mapping[str, Spread], settings: Mapping[str, float]
) -> tuple[Floats, Floats, Floats, Floats, float]:
    """One family's arrays of `Prior`, from `mean` to `flat`. It steepens the ends of `table`."""
    curve_v = table[..., OPEN_V].mean(axis=0)
    middle_v = np.ptp(np.interp([0.3, 0.8], SOC_GRID, curve_v)) / 0.5
    flat = float(np.interp(middle_v, [FLAT_SLOPE_V, STEEP_SLOPE_V], [1, 0]))
    size = 1 + flat * (settings["flat"] - 1)
    table[..., OPEN_V] += EMPTY_SLOPE_V * SOC_GRID.clip(max=0) + flat * FULL_SLOPE_V * (SOC_GRID - 1).clip(0)
    rise_v = np.interp(KNOTS + 0.02, SOC_GRID, curve_v) - np.interp(KNOTS - 0.02, SOC_GRID, curve_v)
    slope_v = (rise_v / 0.04).clip(0, 3)  # a linear shift of anything steeper is no shift
    # Lost lithium leaves the positive electrode's features as far from full as before, and the negative's from empty.
    negative_v = flat * slope_v + (1 - flat) * GRAPHITE_STEP_V / 0.2 / np.cosh((KNOTS - GRAPHITE_STEP_SOC) / 0.1) ** 2
    lithium_v = np.array([
        (slope_v - negative_v) * (1 - KNOTS).clip(0) * -np.expm1(-KNOTS.clip(0) / 0.2),
        -negative_v * KNOTS.clip(0) * np.interp(KNOTS, [0.85, 0.95], [1, 0]),
    ])  # fmt: skip

    covariances = np.zeros((len(Spread._fields), SHAPE, SHAPE))
    for name, (first, covariance) in _ingredients(slope_v, lithium_v, size, flat, settings).items():
        new = spreads[name].new * (1 if generic else settings["fitted_load" if first else "fitted_curve"])
        for own, std in zip(covariances, (new, *spreads[name][1:]), strict=True):
            own[first : first + len(covariance), first : first + len(covariance)] += std**2 * covariance
    seen_v = np.array([np.interp(KNOTS, SOC_GRID, each) for each in deviations_v]) * settings["library"]
    covariances[0, CURVE:CHARGING, CURVE:CHARGING] += seen_v.T @ seen_v

    mean, path = np.zeros((2, SHAPE))
    mean[SLOW_SHARE] = settings["slow_share"]
    if generic:
        mean[OHMIC] = np.log(size) / 2
        mean[LAGGING] = np.log(size**0.5 * settings["lagging"])
        mean[LEAD] = settings["lead"]
    path[CURVE:CHARGING] = settings["positive_path"] * lithium_v[0] + settings["negative_path"] * lithium_v[1]
    path[OHMIC], path[LAGGING] = settings["ohmic_path"], settings["lagging_path"]
    noise = [settings["noise_v"] * size**0.5, *(settings[f"noise_{name}"] for name in ("load", "shift", "rough"))]
    return mean, path, covariances, np.array(noise), flat


def _ingredients(
    slope_v: Floats, lithium_v: Floats, size: float, flat: float, settings: Mapping[str, float]
) -> dict[str, tuple[int, Floats]]:
    """For each of `SPREADS`, its first place in the shape, and its covariance at a spread of 1."""

    def smooth(knots: Floats, span: float) -> Floats:
        return np.exp(-(((knots[:, None] - knots) / span) ** 2) / 2) + 0.02 * np.eye(len(knots)) * (span < 0.1)

    def knees(distance: Floats, *spans: float) -> Floats:
        shapes = np.exp(-(distance[:, None] / spans).clip(-1))
        return shapes @ shapes.T

    pinned_v = slope_v * np.interp(KNOTS, [0.6, 1], [1, 0.2])  # the end of a charge pins every cell's curve
    scalars = ("ohmic", "lagging", "slow_share", "bend_share", "lead", "hysteresis", "cold")
    return {
        "level": (CURVE, np.full((len(KNOTS), len(KNOTS)), size**2)),
        "smooth": (CURVE, size**2 * smooth(KNOTS, settings["smooth_span"])),
        "fine": (CURVE, size * smooth(KNOTS, settings["fine_span"])),
        "bottom": (CURVE, size**2 * knees(KNOTS, 0.04, 0.12)),
        "top": (CURVE, (0.1 + 0.9 * flat) ** 2 * knees(1 - KNOTS, 0.015, 0.05)),
        "shift": (CURVE, np.outer(pinned_v, pinned_v) * smooth(KNOTS, 0.15)),
        "positive": (CURVE, np.outer(lithium_v[0], lithium_v[0])),
        "negative": (CURVE, np.outer(lithium_v[1], lithium_v[1])),
        "load": (CHARGING, np.kron(np.eye(2), smooth(LOAD_KNOTS, 0.2) + 0.05 * np.eye(len(LOAD_KNOTS)))),
        "empty_load": (CHARGING, np.kron(np.eye(2), knees(LOAD_KNOTS, 0.1))),
    } | {name: (OHMIC + place, np.ones((1, 1))) for place, name in enumerate(scalars)}
