"""A battery's newest figures, in words for the terminal."""

import numpy as np

from cellgauge.output.intervals import Z_95_POINTS
from estimators.health import HealthEstimates, reason_text
from estimators.interface import SECONDS_PER_HOUR, Estimates
from estimators.packs import PackEstimates

_MILLIOHMS = 1000
_WHOLE_WH = 100  # from here up, a summary gives no decimals


def last_row_lines(estimates: Estimates, health: HealthEstimates, pack: PackEstimates) -> list[str]:
    """Charge, reserve, health and life, as far as they are known. Each argument has one row."""
    lines = [f"last SoC {estimates.soc[0]:.1%} ± {Z_95_POINTS * estimates.soc_std[0]:.1f} points (95 % interval)"]
    lines += _reserve_lines(pack)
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


def _reserve_lines(pack: PackEstimates) -> list[str]:
    weakest_cell, soc_min, soc_max, usable_ah, energy_wh, time_to_empty_s = (column[0] for column in pack)
    lines = [f"left to the cut-off: {usable_ah:,.4g} Ah, {energy_wh:,.{0 if energy_wh >= _WHOLE_WH else 2}f} Wh"]
    if np.isfinite(time_to_empty_s):
        lines[0] += f", {time_to_empty_s / SECONDS_PER_HOUR:.1f} h at the present load"
    if np.isfinite(soc_min):
        weakest = f"; cell {weakest_cell} is the weakest" if weakest_cell else ""
        lines.append(f"cells from {soc_min:.1%} to {soc_max:.1%}{weakest}")
    return lines
