"""NARX as published, and the paper's ensemble (Algorithm 3). No charge is counted, and nothing corrects the network.

    SoC(k) = F(SoC(k−1), SoC(k−2), V(k), V(k−1), V(k−2), I(k), I(k−1), I(k−2))

The CDKF gives the estimate until it has converged, and the network goes on from there. The network has no variance of
its own, so the reported one is the mean squared error that its SoC has if the CDKF's distribution is right. It also
allows for a sensor's offset, and for a hint that the CDKF believed and one without the hint does not.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estimators.circuit.equations import Circuit
from estimators.errors import ModelError
from estimators.filtering.compiled import compiled, inlined
from estimators.filtering.threads import one_thread
from estimators.flags import Flag
from estimators.interface import PERCENT, SECONDS_PER_HOUR, Estimates, Floats, Ints, Method, Recording, Report, Steps
from estimators.methods import cdkf, circuit_filter
from estimators.methods.circuit_filter import Workspace, workspace
from estimators.methods.learning.recursion import BROKEN, mean_current_a, ticks_of
from estimators.methods.learning.tracker import HIGHEST_SOC, LOWEST_SOC, USUAL_OFFSET_RATE
from estimators.methods.learning.training_set import TrainingSet
from estimators.methods.narx.bank import Networks, soc_at_limit
from estimators.methods.narx.network import MEASURED, respond
from estimators.methods.narx.published_training import train_published
from estimators.model import Model, Part
from estimators.signals.counting import IGNORANT_STD

RESEED_S = 600.0
"""Line 15's N samples, as a time, so that it means the same at any sample rate."""
DIVERGED_VARIANCE = 0.025**2
"""Line 17: the members are 5 points apart. The paper's 0.25 is the most that two fractions can reach."""

# A cell's state is the filter's, then these, then the delay lines, and last the state of a filter that takes no hint.
(
    SOC,
    _EARLIER_SOC,
    _SINCE_RESEED_S,
    _SHARE,
    _OFFSET_ERROR,  # what a usual sensor offset would have added to the network's SoC
    _CLOCK,
    _LINES,
) = range(circuit_filter.STATE_SIZE, circuit_filter.STATE_SIZE + 7)
_UNHINTED = _LINES + MEASURED
_CONVERGING = int(Flag.CONVERGING)


class Members(NamedTuple):
    circuit: Circuit
    networks: Networks
    narx_share: float
    """Equation 9's Wn / (Wn + Ws). At 1 the network runs alone, and is never re-seeded."""
    narx_rmse: float
    """On held-out logs. It stands for the network's uncertainty in line 17."""


class PublishedNarx(Method):
    state_size = _UNHINTED + circuit_filter.STATE_SIZE

    def __init__(self, model: Model, narx_share: float = 1.0) -> None:
        part = model.part("narx")
        self.members = Members(Circuit.of(model), Networks.of(part), narx_share, part.number("true_start_error"))
        if self.members.narx_rmse <= 0:
            raise ModelError("the network's held-out error must be positive; fit the model again")

    def advance(self, states: Floats, steps: Steps) -> Estimates:
        networks, estimates = self.members.networks, Estimates.blank(len(steps.dt_s))
        measured = networks.inputs(states[:, _LINES:_UNHINTED], steps)
        steady = networks.steady_inputs(steps.voltage_v, mean_current_a(steps))
        ticks = ticks_of(states[:, _CLOCK], steps, networks.delay_s)
        _advance(self.members, states, steps, ticks, measured, steady, estimates, workspace())
        own, unhinted = states[:, _UNHINTED:].copy(), Estimates.blank(len(ticks))
        no_hints = steps._replace(hint_soc=np.full(len(ticks), np.nan))
        cdkf.for_cells(self.members.circuit, own, no_hints, unhinted, workspace())
        states[:, _UNHINTED:] = own
        disputed = np.abs(estimates.soc - unhinted.soc) - unhinted.soc_std
        return estimates._replace(soc_std=np.maximum(estimates.soc_std, disputed))

    @classmethod
    @one_thread()
    def fit(cls, model: Model, recordings: Sequence[Recording], report: Report) -> Part:
        networks, errors = train_published(model, TrainingSet.of(model, recordings))
        rmse = max(float(np.sqrt(np.mean(errors**2))), np.finfo(float).eps)
        celsius = ", ".join(f"{value:.0f}" for value in networks.temperatures_c)
        report(f"narx: held-out RMSE {PERCENT * rmse:.2f} points from a true start; networks for {celsius} °C")
        return networks.as_part(true_start_mae=float(np.abs(errors).mean()), true_start_error=rmse)


@compiled
def _advance(
    members: Members, states: Floats, steps: Steps, ticks: Ints, measured: Floats, steady: Floats,
    estimates: Estimates, work: Workspace,
) -> None:  # fmt: skip
    networks = members.networks
    for cell in range(len(states)):
        state = states[cell]
        filtered = state[:SOC]
        for step in range(steps.bounds[cell], steps.bounds[cell + 1]):
            offset = USUAL_OFFSET_RATE * steps.dt_s[step] / SECONDS_PER_HOUR * (ticks[step] != BROKEN)
            _allow_for(filtered, offset)
            state[_OFFSET_ERROR] = min(state[_OFFSET_ERROR] + offset, IGNORANT_STD)
            cdkf.advance_cell(members.circuit, filtered, steps, step, step + 1, estimates, work)
            cdkf_soc, cdkf_std = estimates.soc[step], estimates.soc_std[step]
            if ticks[step] == BROKEN or estimates.flags[step] & _CONVERGING:  # lines 5 to 10
                state[SOC] = state[_EARLIER_SOC] = cdkf_soc
                state[_SINCE_RESEED_S], state[_OFFSET_ERROR], state[_SHARE] = 0.0, 0.0, members.narx_share
                continue
            weights = networks.weights[_nearest(networks.temperatures_c, steps.temperature_c[step])]
            for tick in range(ticks[step]):  # line 11
                inputs = measured[step] if tick == ticks[step] - 1 else steady[step]
                output = respond(weights, inputs, state[SOC], state[_EARLIER_SOC] - state[SOC])[0]
                state[SOC], state[_EARLIER_SOC] = min(max(output, LOWEST_SOC), HIGHEST_SOC), state[SOC]
            limit = soc_at_limit(networks, steps, step)
            if not math.isnan(limit):
                state[SOC] = state[_EARLIER_SOC] = limit
            soc = state[SOC] if members.narx_share == 1 else _vote(members, state, steps.dt_s[step], cdkf_soc, cdkf_std)
            variance = cdkf_std**2 + (soc - cdkf_soc) ** 2 + (state[_SHARE] * state[_OFFSET_ERROR]) ** 2
            estimates.soc[step], estimates.soc_std[step] = soc, math.sqrt(variance)


@inlined
def _nearest(temperatures_c: Floats, temperature_c: float) -> int:
    network = 0
    while (
        network + 1 < len(temperatures_c) and temperatures_c[network] + temperatures_c[network + 1] < 2 * temperature_c
    ):
        network += 1
    return network


@inlined
def _vote(members: Members, state: Floats, dt_s: float, cdkf_soc: float, cdkf_std: float) -> float:
    """Lines 13 to 17."""
    apart = state[SOC] - cdkf_soc
    soc = cdkf_soc + state[_SHARE] * apart
    state[_SINCE_RESEED_S] += dt_s
    if state[_SINCE_RESEED_S] >= RESEED_S:
        state[_EARLIER_SOC] += soc - state[SOC]
        state[SOC], state[circuit_filter.SOC], state[_SINCE_RESEED_S] = soc, soc, 0.0
        state[_OFFSET_ERROR] *= state[_SHARE]
        _allow_for(state, abs(soc - cdkf_soc))
    if (apart / 2) ** 2 > DIVERGED_VARIANCE:
        # Variances add, so what the filter's cannot explain of the members' distance is the network's.
        state[_SHARE] = cdkf_std**2 / (cdkf_std**2 + max(members.narx_rmse**2, apart**2 - cdkf_std**2))
    return soc


@inlined
def _allow_for(filtered: Floats, error: float) -> None:
    """Add an error that the filter knows nothing of to its reported one. The voltage mends it as it does any other."""
    filtered[circuit_filter.BIAS] = min(filtered[circuit_filter.BIAS] + error, IGNORANT_STD)
