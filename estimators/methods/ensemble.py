"""The CDKF-NARX ensemble of Ogundana et al. (2024), Algorithm 3."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from estimators.circuit.equations import Circuit
from estimators.errors import DataError, ModelError
from estimators.filtering.compiled import compiled, inlined
from estimators.filtering.threads import one_thread
from estimators.flags import Flag
from estimators.interface import PERCENT, Estimates, Floats, Method, Recording, Report, Steps
from estimators.methods import cdkf, circuit_filter
from estimators.methods.circuit_filter import Workspace, workspace
from estimators.methods.learning import tracker
from estimators.methods.learning.calibration import LEAST_NOISE
from estimators.methods.learning.forms import DEFAULT_FORM, PAPER_FORM, TwoForms, form_of, stating
from estimators.methods.learning.tracker import Tuning
from estimators.methods.narx import method as narx
from estimators.methods.narx.bank import Networks
from estimators.methods.narx.method import LINES, NARX_SIZE
from estimators.methods.narx.published import DIVERGED_VARIANCE, RESEED_S, PublishedNarx
from estimators.model import Model, Part
from estimators.models.circuit_runs import circuit_fit_of
from estimators.signals import steps_of

PROBATION_S = 120.0
"""For this long after a start, either member may refute the hint."""
REFUTED_STDS = 3  # the network overrules the filter's start if it lies outside the filter's 3σ bound
_LEAST_MAE = 1e-4  # so that no member's weight is infinite

# A cell's state is the network's, then the filter's, then these.
_FILTER = NARX_SIZE
_JOINED = _FILTER + circuit_filter.STATE_SIZE
_SINCE_RESEED_S, _PROBATION_S, _NARX_SHARE = range(_JOINED + 1, _JOINED + 4)
_CONVERGING = int(Flag.CONVERGING)


class Members(NamedTuple):
    circuit: Circuit
    networks: Networks
    tuning: Tuning
    narx_share: float


def _narx_share(model: Model) -> float:
    """Equation 9's Wn / (Wn + Ws)."""
    part = model.part("cdkf-narx")
    cdkf_mae, narx_mae = part.number("cdkf_mae"), part.number("narx_mae")
    if min(cdkf_mae, narx_mae) <= 0:
        raise ModelError("the ensemble's mean errors must be positive; fit the model again")
    if form_of(model, "cdkf-narx") != form_of(model, "narx"):
        raise ModelError("the ensemble's weights are for the other form of narx; fit the two together")
    return cdkf_mae / (cdkf_mae + narx_mae)


class TrackedEnsemble(Method):
    """Our form: the network runs from the start, and may overrule the filter's."""

    state_size = _NARX_SHARE + 1

    def __init__(self, model: Model) -> None:
        narx_share, network = _narx_share(model), narx.TrackedNarx(model)
        self.members = Members(Circuit.of(model), network.networks, network.tuning, narx_share)

    def advance(self, states: Floats, steps: Steps) -> Estimates:
        estimates, measured = Estimates.blank(len(steps.dt_s)), self.members.networks.inputs(states[:, LINES], steps)
        _advance(self.members, states, steps, measured, estimates, workspace())
        return estimates


class PublishedEnsemble(PublishedNarx):
    """Algorithm 3 as printed. The published NARX already runs beside the CDKF, so this only gives each a vote."""

    def __init__(self, model: Model) -> None:
        super().__init__(model, _narx_share(model))


class CdkfNarx(TwoForms):
    name = "cdkf-narx"
    forms: ClassVar = {DEFAULT_FORM: TrackedEnsemble, PAPER_FORM: PublishedEnsemble}

    @classmethod
    @one_thread()
    def fit(cls, model: Model, recordings: Sequence[Recording], report: Report, **options: Any) -> Part:
        """Lines 1 to 3: each member's mean error from a true start, on data that it was not fitted to.

        The ensemble takes the form of the model's network.
        """
        form = form_of(model, "narx")
        if options not in ({}, {"form": form}):
            raise DataError(f"cdkf-narx takes the form of narx, {form!r}, and no options, not {options}")
        errors = []
        for run, circuit, *_ in circuit_fit_of(model, recordings).folds:
            # Screened as in use: with a circuit, the screen bounds the charge that a parked gap may hide.
            told = steps_of(model, run.source)._replace(
                capacity_ah=run.steps.capacity_ah, hint_soc=run.soc, hint_std=np.full(len(run.soc), LEAST_NOISE)
            )
            estimates = Estimates.blank(len(run.soc))
            cdkf.for_cells(circuit, np.zeros((1, circuit_filter.STATE_SIZE)), told, estimates, workspace())
            errors.append(np.abs(estimates.soc - run.soc))
        cdkf_mae = max(float(np.concatenate(errors).mean()), _LEAST_MAE)
        narx_mae = max(model.part("narx").number("true_start_mae"), _LEAST_MAE)
        report(
            f"cdkf-narx: held-out mean errors of {PERCENT * cdkf_mae:.2f} (CDKF) and {PERCENT * narx_mae:.2f} (NARX) "
            f"points give NARX {cdkf_mae / (cdkf_mae + narx_mae):.0%} of the vote"
        )
        return stating(form, Part({"cdkf_mae": cdkf_mae, "narx_mae": narx_mae}))


@compiled
def _advance(
    members: Members, states: Floats, steps: Steps, measured: Floats, estimates: Estimates, work: Workspace
) -> None:
    for cell in range(len(states)):
        state = states[cell]
        filtered = state[_FILTER:_JOINED]
        for step in range(steps.bounds[cell], steps.bounds[cell + 1]):
            narx.advance_cell(members.networks, members.tuning, state, steps, measured, step, step + 1, estimates)
            narx_soc, narx_std = estimates.soc[step], estimates.soc_std[step]
            cdkf.advance_cell(members.circuit, filtered, steps, step, step + 1, estimates, work)
            cdkf_soc, cdkf_std = estimates.soc[step], estimates.soc_std[step]
            converging = estimates.flags[step] & _CONVERGING
            state[_PROBATION_S] = (
                PROBATION_S if steps.begins[step] else max(state[_PROBATION_S] - steps.dt_s[step], 0.0)
            )
            if (
                state[_PROBATION_S] > 0
                and state[tracker.REFUTED]
                and abs(cdkf_soc - narx_soc) > REFUTED_STDS * cdkf_std
            ):
                # Line 7: the network has refuted a start that the filter took on trust.
                voltage_v, current_a, celsius = steps.voltage_v[step], steps.current_a[step], steps.temperature_c[step]
                circuit_filter.begin(members.circuit, filtered, voltage_v, current_a, celsius, narx_soc, narx_std)
                cdkf_soc, cdkf_std, converging = (
                    filtered[circuit_filter.SOC],
                    math.sqrt(filtered[circuit_filter.COVARIANCE]),
                    _CONVERGING,
                )
            if converging or steps.begins[step]:  # lines 5 to 10
                state[_JOINED] = 0.0
                estimates.soc[step], estimates.soc_std[step], estimates.flags[step] = cdkf_soc, cdkf_std, converging
                continue
            if not state[_JOINED]:
                state[_JOINED], state[_SINCE_RESEED_S], state[_NARX_SHARE] = 1.0, 0.0, members.narx_share
                if cdkf_std < narx_std:
                    tracker.seed(state, cdkf_soc, cdkf_std)
                    narx_soc, narx_std = cdkf_soc, cdkf_std
            soc, std = _vote(state, cdkf_soc, cdkf_std, narx_soc, narx_std)
            estimates.soc[step], estimates.soc_std[step], estimates.flags[step] = soc, std, 0
            state[_SINCE_RESEED_S] += steps.dt_s[step]
            if state[_SINCE_RESEED_S] >= RESEED_S:  # lines 15 and 16
                state[_SINCE_RESEED_S], filtered[circuit_filter.SOC] = 0.0, soc
                tracker.move(state, soc)


@inlined
def _vote(state: Floats, cdkf_soc: float, cdkf_std: float, narx_soc: float, narx_std: float) -> tuple[float, float]:
    """Equation 9, and the standard deviation of a mixture of the members."""
    apart = narx_soc - cdkf_soc
    if (apart / 2) ** 2 > DIVERGED_VARIANCE:  # line 17: the less certain member loses its vote
        state[_NARX_SHARE] = cdkf_std**2 / (cdkf_std**2 + narx_std**2)
    share = state[_NARX_SHARE]
    cdkf_variance = cdkf_std**2 + state[tracker.OFFSET_ERROR] ** 2  # the filter's own allows for no sensor offset
    variance = share * narx_std**2 + (1 - share) * cdkf_variance + share * (1 - share) * apart**2
    return cdkf_soc + share * apart, math.sqrt(variance)
