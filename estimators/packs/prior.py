"""All that packs take from a model, as tables: its voltage curves and its resistance."""

from typing import NamedTuple, Self

import numpy as np

from estimators.circuit.equations import SOC_GRID, SOC_STEP
from estimators.health.ageing import prior as ageing
from estimators.health.ageing.resistance import pulse_drops_v
from estimators.interface import ROOM_TEMPERATURE_C, Floats, floats
from estimators.model import Model
from estimators.packs.state import HYSTERESIS, OHMIC, QUICK, SLOW, TERMS

KNEE_SLOPE_V = 2.0  # a steeper curve is at one of its ends, where the resistance rises too
TYPICAL_SOC = 0.5  # the SoC at which resistance and hysteresis are typical
MOST_CHARGING_V = 0.25  # above a full cell's at rest; iron phosphate is charged furthest beyond it
_FULL = round((1 - SOC_GRID[0]) / SOC_STEP)


class Prior(NamedTuple):
    """A *family* is one candidate curve; only a model that knows no chemistry has several.

    A slope is in V for each capacity, and a *drop* is a resistance times the rated capacity: the voltage at 1C.
    """

    curves_v: Floats
    """By family and SoC."""
    areas_v: Floats
    """Their integrals over SoC."""
    knots_v: Floats
    """By family: the open-circuit voltage at the knots of a learned curve."""
    terms_v: Floats
    """By family and term, at half charge and room temperature."""
    ohmic_v: Floats
    """By temperature and SoC: the drop that follows the current within seconds."""
    lagging_v: Floats
    """The rest of the drop."""
    pulse_v: Floats
    """The drop after 10 s from rest."""
    loss_areas_v: Floats
    """The integral of the whole drop over SoC."""
    warmth: Floats
    """By temperature: the drop at half charge, over that at room temperature."""
    tops_v: Floats
    """By family: the highest voltage that a cell may have."""
    first_temperature_c: float
    temperature_step_c: float
    rated_ah: float
    cut_off_v: float
    generic: bool

    @classmethod
    def of(cls, model: Model) -> Self:
        """Raises `ModelError` if the model's circuit is damaged."""
        own, half = ageing.Prior.of(model), round((TYPICAL_SOC - SOC_GRID[0]) / SOC_STEP)
        layers_c = own.first_temperature_c + own.temperature_step_c * np.arange(own.tables.shape[1])

        def at(celsius: float) -> Floats:
            shares = [np.interp(celsius, layers_c, layer) for layer in np.eye(len(layers_c))]
            return np.tensordot(shares, own.tables, (0, 1))

        usual = at(model.envelope.usual_temperature_c)
        room = at(ROOM_TEMPERATURE_C)
        terms_v = np.empty((len(own.tables), TERMS))
        terms_v[:, OHMIC], terms_v[:, HYSTERESIS] = room[:, half, ageing.OHMIC_V], usual[:, half, ageing.SIDE_V]
        terms_v[:, SLOW] = own.mean[:, ageing.SLOW_SHARE] * room[:, half, ageing.LAGGING_V]
        terms_v[:, QUICK] = room[:, half, ageing.LAGGING_V] - terms_v[:, SLOW]
        # Below half charge the drop may only rise, so that a discharge meets the cut-off once.
        drops_v = own.tables[0][..., [ageing.OHMIC_V, ageing.LAGGING_V]]
        drops_v[:, half::-1] = np.maximum.accumulate(drops_v[:, half::-1], axis=1)
        whole_v, discharge_v = drops_v.sum(axis=2), usual[..., ageing.OPEN_V] - terms_v[:, HYSTERESIS, None]
        return cls(
            floats(discharge_v),
            _areas(discharge_v),
            floats([np.interp(ageing.KNOTS, SOC_GRID, curve_v) for curve_v in usual[..., ageing.OPEN_V]]),
            terms_v,
            floats(drops_v[..., 0]),
            floats(drops_v[..., 1]),
            floats(pulse_drops_v(model) if "circuit" in model.parts else drops_v[..., 0]),
            _areas(whole_v),
            floats(whole_v[:, half] / max(terms_v[0, :HYSTERESIS].sum(), np.finfo(float).tiny)),
            floats(np.minimum(model.envelope.max_voltage_v, usual[:, _FULL, ageing.OPEN_V] + MOST_CHARGING_V)),
            own.first_temperature_c,
            own.temperature_step_c,
            model.capacity_ah,
            model.envelope.min_voltage_v,
            own.generic,
        )


def _areas(values: Floats) -> Floats:
    return floats(SOC_STEP * (values.cumsum(axis=1) - values / 2))
