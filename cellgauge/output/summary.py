"""A battery's newest figures, in words for the terminal."""

import numpy as np

from cellgauge.output.intervals import Z_95_POINTS
from estimators.flags import Flag
from estimators.health import HealthEstimates, reason_text
from estimators.interface import SECONDS_PER_HOUR, Estimates
from estimators.packs import PackEstimates

_MILLIOHMS = 1000
_KILO, _WHOLE = 1000, 100  # from here up, a summary gives no decimals


def last_row_lines(estimates: Estimates, health: HealthEstimates, pack: PackEstimates) -> list[str]:
    """Charge, reserve, health and life, as far as they are known. Each argument has one row."""
    lines = [f"last SoC {estimates.soc[0]:.1%} ± {Z_95_POINTS * estimates.soc_std[0]:.1f} points (95 % interval)"]
    misfit = estimates.flags[0] & Flag.MODEL_MISMATCH
    lines += ["left to the cut-off: cannot tell, as the model does not fit"] if misfit else _reserve_lines(pack)
    reason = reason_text(int(health.reason[0]))
    lines.append(
        f"SoH: {reason}" if reason else f"last SoH {health.soh[0]:.1%} ± {Z_95_POINTS * health.soh_std[0]:.1f} points"
    )
    if np.isfinite(health.soh_energy[0]):
        lines[-1] += f"; by energy {health.soh_energy[0]:.1%}"
    if np.isfinite(growth := health.resistance_growth[0]):
        milliohms = _MILLIOHMS * health.reference_resistance_ohm[0]
        lines.append(
            f"a cell's resistance at 25 °C and half charge: {milliohms:.3g} mΩ, "
            f"{growth:+z.0%} ± {Z_95_POINTS * health.resistance_growth_std[0]:.0f} points since first seen"
        )
    if health.rul_cycles[0] > 0:
        bounds = f"{health.rul_cycles_low[0]:,.0f} to {health.rul_cycles_high[0]:,.0f}"
        left = [f"{health.rul_cycles[0]:,.0f} cycles ({bounds})"]
        if health.rul_days[0] > 0:
            left.append(f"{health.rul_days[0]:,.0f} days at the present rate of use")
        lines.append(f"life left: {', or '.join(left)}")
    elif health.rul_cycles_high[0] > 0:
        lines.append(f"life left: probably none, but the SoH's interval allows {health.rul_cycles_high[0]:,.0f} cycles")
    return lines


def amount(value: float, unit: str) -> str:
    """An energy or a power, with three digits."""
    value, unit = (value / _KILO, f"k{unit}") if value >= _KILO else (value, unit)
    return f"{value:,.0f} {unit}" if value >= _WHOLE else f"{value:.3g} {unit}"


def _reserve_lines(pack: PackEstimates) -> list[str]:
    last = {name: column[0] for name, column in pack.columns().items()}
    energy, low, high = (amount(last[f"energy_wh{end}"], "Wh") for end in ("", "_low", "_high"))
    lines = [f"left to the cut-off: {last['usable_ah']:,.4g} Ah, {energy} ({low} to {high})"]
    if np.isfinite(last["time_to_empty_s"]):
        lines[0] += f", {last['time_to_empty_s'] / SECONDS_PER_HOUR:.1f} h at the present load"
    if np.isfinite(last["max_charge_w"]):
        give, take = amount(last["max_discharge_w"], "W"), amount(last["max_charge_w"], "W")
        lines.append(f"for 10 s, its voltage limits let it give {give} and take {take}")
    if np.isfinite(last["soc_min"]):
        weakest = f"; cell {last['weakest_cell']} is the weakest" if last["weakest_cell"] else ""
        lines.append(f"cells from {last['soc_min']:.1%} to {last['soc_max']:.1%}{weakest}")
    if np.isfinite(last["balancing_gain_wh"]):
        balancing, replacement = amount(last["balancing_gain_wh"], "Wh"), amount(last["replacement_gain_wh"], "Wh")
        lines.append(f"balancing would give back {balancing}, and replacing the weakest cell {replacement}")
    return lines
