"""The fused estimator's loop over samples. It counts charge at each, and runs the filter once for each block."""

import math

import numpy as np

from estimators.circuit.equations import CHANNELS, HYSTERESIS, Circuit, relax, stored
from estimators.filtering.compiled import Record, Records, internal
from estimators.flags import Flag
from estimators.health.ageing.prior import PARKED_LOSS
from estimators.health.ageing.reading import Aged, Learned
from estimators.interface import CARRIED, SECONDS_PER_HOUR, Estimates, Floats, Ints, Steps
from estimators.methods.fused.aged import read_known
from estimators.methods.fused.blocks import BLOCK_S, MIDDLE, SWAP_S, add_sample
from estimators.methods.fused.breaks import NO_JUMP, at_gap, at_start
from estimators.methods.fused.diagnosis import MISMATCH, findings
from estimators.methods.fused.filtering import filter_block
from estimators.methods.fused.interval import soc_std
from estimators.methods.fused.prior import Prior
from estimators.methods.fused.search import WORKSPACE
from estimators.methods.fused.state import BATTERY
from estimators.methods.fused.tuning import Tuning, Tunings
from estimators.signals.counting import IGNORANT_STD

# Between sparse samples of a restless load, the current was nearer its neighbours than one reading is.
RESTLESS_SHARE = 0.2  # the load is wholly restless when the unseen current is this share of the usual one
EARLIER_SHARE, RECENT_SHARE = 0.6, 0.2  # of the earlier reading and of the recent mean, in the likely current
LONGEST_BLEND_S = 30.0  # further back than this, a reading says nothing of a restless load
PARKED_SCATTER = 3.0  # times its mean: the charge that is lost in gaps is lost in a few of them

_FULL, _GAP, _BLIND, _CLIPPED = map(int, (Flag.FULL, Flag.GAP, Flag.FROZEN, Flag.CURRENT_CLIPPED))
_TUNING = np.dtype([(name, "f8") for name in Tuning._fields])  # compiled code passes a record by address, a tuple whole


def run(
    circuit: Circuit, prior: Prior, tunings: Tunings, states: Floats, steps: Steps, aged: Aged
) -> tuple[Estimates, Learned]:
    estimates, learned = Estimates.blank(len(steps.dt_s)), Learned.blank(len(steps.dt_s))
    records = (states.view(BATTERY).reshape(len(states)), np.array([*tunings], _TUNING), np.zeros(1, WORKSPACE))
    views = (each.view(np.recarray) for each in records)
    _advance(circuit, prior, steps, aged.known, aged.places, estimates, learned, np.zeros(CHANNELS), *views)
    return estimates, learned


@internal
def _advance(
    circuit: Circuit, prior: Prior, steps: Steps, known: Records, places: Ints, estimates: Estimates, learned: Learned,
    decay: Floats, batteries: np.ndarray, tunings: np.ndarray, works: np.ndarray,
) -> None:  # fmt: skip
    tuning, work, capacity_ah = tunings[0], works[0], circuit.fitted_ah
    for number in range(len(batteries)):
        battery, place = batteries[number], -1
        for step in range(steps.bounds[number], steps.bounds[number + 1]):
            dt_s, current_a, temperature_c = steps.dt_s[step], steps.current_a[step], steps.temperature_c[step]
            charge_ah, unseen, flags = steps.charge_ah[step], steps.charge_std_ah[step] / capacity_ah, steps.flags[step]
            full, gap, jump = flags & _FULL != 0 and battery.age_s > 0, flags & _GAP != 0, NO_JUMP
            if steps.begins[step] and not full:
                hint = steps.hint_soc[step], steps.hint_std[step], flags & CARRIED != 0
                jump = at_start(work.track, battery, circuit, prior, tunings[0], current_a, temperature_c, *hint)
            if places[step] != place or jump.cause:
                place = places[step]
                tuning = tunings[known[place].shaped]
                read_known(work, battery, known[place], circuit, tuning)
            if not jump.cause:
                charge_ah -= battery.gain * max(charge_ah, 0.0)
                # The cell takes a little more while it is flagged as full, so the count is judged when that is over.
                battery.pin_due = battery.was_full and (gap or not full)
                if battery.pin_due and not battery.block_samples:
                    add_sample(battery, 0.0, np.float64(battery.voltage_v), np.float64(battery.last_rate), 0.0, 0.0)
                if battery.block_samples and (gap or battery.pin_due or dt_s > SWAP_S):
                    filter_block(work, battery, circuit, prior, tuning, np.float64(battery.temperature_c), NO_JUMP)
                if gap:
                    jump, unseen = at_gap(battery, dt_s / SECONDS_PER_HOUR, unseen, flags & _BLIND != 0)
                    lost = work.block.found[PARKED_LOSS] if work.block.family >= 0 else 0.0
                    charge_ah, unseen = (
                        charge_ah - lost * circuit.capacity_ah,
                        math.hypot(unseen, PARKED_SCATTER * lost),
                    )
                elif dt_s > 0:
                    charge_ah += _likely_change_ah(battery, circuit, dt_s, current_a, unseen * capacity_ah)
                offset_s = 0.0 if gap or (current_a and battery.reads_zero) else dt_s
                offset_a = battery.offset * capacity_ah if offset_s else 0.0
                true_ah = charge_ah - offset_a * offset_s / SECONDS_PER_HOUR
                relax(circuit, battery.regressors, decay, dt_s, current_a - offset_a, true_ah)
                battery.hysteresis_std *= decay[HYSTERESIS]
                battery.block_offset_s += offset_s
            charge = stored(circuit, charge_ah) / capacity_ah
            add_sample(battery, dt_s, steps.voltage_v[step], current_a / capacity_ah, charge, unseen**2)
            battery.was_full, battery.clipped = full, battery.clipped or flags & _CLIPPED != 0
            if jump.cause or battery.block_s >= BLOCK_S:
                filter_block(work, battery, circuit, prior, tuning, temperature_c, jump)

            moved = battery.block_charge * battery.scale - battery.offset * battery.block_offset_s / SECONDS_PER_HOUR
            std = soc_std(battery, work.block, prior, tuning)
            estimates.soc[step], estimates.flags[step] = battery.soc + moved, findings(battery, work.block, std)
            mismatched = estimates.flags[step] & MISMATCH != 0
            estimates.soc_std[step] = max(std, IGNORANT_STD) if mismatched else std
            # The curve's shift repeats from cycle to cycle, and no number of them averages it away.
            share = prior.interval_factor * tunings[0].interval_factor * math.sqrt(battery.scale_variance)
            share = math.hypot(share / battery.scale, tuning.shift)
            learned.capacity_ah[step], learned.family[step] = capacity_ah / battery.scale, battery.family
            learned.capacity_std_ah[step] = share * learned.capacity_ah[step]


@internal
def _likely_change_ah(battery: Record, circuit: Circuit, dt_s: float, current_a: float, unseen_ah: float) -> float:
    """What the neighbouring readings add to the charge that one reading stands for."""
    restless = min(unseen_ah * SECONDS_PER_HOUR / dt_s / (RESTLESS_SHARE * circuit.usual_current_a), 1.0) ** 2
    earlier_a, recent_a = battery.last_rate * circuit.fitted_ah, battery.regressors[MIDDLE]
    recent_a += 0.0 if battery.reads_zero else battery.offset * circuit.fitted_ah
    towards_a = EARLIER_SHARE * (earlier_a - current_a) + RECENT_SHARE * (recent_a - current_a)
    return restless * towards_a * min(dt_s, LONGEST_BLEND_S) / SECONDS_PER_HOUR
