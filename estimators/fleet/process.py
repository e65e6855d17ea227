"""Train the Gaussian process of `ageing.calibration` on windows whose capacity the joint fit has found."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from estimators.filtering.compiled import Records
from estimators.fleet.joint import Member
from estimators.health.ageing import calibration
from estimators.health.ageing.calibration import CAPACITIES, Calibration, covariances, point_of
from estimators.health.ageing.digest import MOST_BLOCKS
from estimators.health.ageing.fit import Belief, fit
from estimators.health.ageing.learning import FREE_STD, USUAL_CAPACITY, USUAL_FADE, WORST_STD, extent, reading_of
from estimators.health.ageing.prior import CAPACITY, SHAPE, Prior
from estimators.health.ageing.window import rows_of
from estimators.interface import Floats

MOST_POINTS = 256  # a stream's fit then spends a twentieth of its time on the process
SEEN_SHARE = 0.1  # shapes are compared by the scatter between fits, plus this share of their own covariance
USUAL_PERCENTILE, SPAN_SHARE = 75, 0.7  # of the fits' deviations; and of their median span, which is still enough


class Read(NamedTuple):
    """A window, fitted as that of a battery that is met at an unknown age."""

    rows: Records
    found: Floats
    std: float
    span: float
    strain: float
    misfit: float


def read(prior: Prior, rows: Records) -> Read:
    guess = USUAL_CAPACITY * prior.new
    found = fit(prior, 0, rows, Belief(prior.mean[0], prior.covariances[0, 0], prior.new), USUAL_FADE, guess, FREE_STD)
    _, span, covered = extent(rows)
    span = max(span, covered / 2) * min(found.found[CAPACITY] / prior.new, 1)
    return Read(rows, found.found, reading_of(found, guess)[1], span, found.strain, found.misfit)


def chosen_windows(members: Sequence[Member]) -> list[tuple[Member, list[int]]]:
    """At most `MOST_POINTS`: first each battery's best known, then the others evenly over its history."""
    members = [members[place] for place in _spread(len(members), MOST_POINTS)]
    most, chosen = MOST_POINTS // len(members), []
    for member in members:
        best = np.argsort(member.history.covariance.diagonal())[: min(max(len(member.battery.tests), 1), most)]
        chosen.append((member, sorted({*best.tolist(), *_spread(len(member.windows), most - len(best))})))
    return chosen


def _spread(count: int, most: int) -> list[int]:
    """So many places at most, evenly from the last one back."""
    return np.linspace(count - 1, 0, min(count, most)).round().astype(int).tolist()[::-1]


def train(prior: Prior, members: Sequence[Member], usual_capacity: float) -> Calibration:
    """With an `error_factor` of 1, and no shared error."""
    chosen = chosen_windows(members)
    windows = [member.windows[number] for member, numbers in chosen for number in numbers]
    reads = [read(prior, rows_of(prior, window.digest, MOST_BLOCKS)) for window in windows]
    shapes, stds = np.array([each.found[:SHAPE] for each in reads]), np.array([each.std for each in reads])
    centre = np.median(shapes, axis=0)
    seen = (shapes - centre).T @ (shapes - centre) / len(shapes)
    projection = np.linalg.inv(np.linalg.cholesky(prior.covariances[0, 2] + SEEN_SHARE * seen)).T
    projection /= max(np.sqrt(np.median((((shapes - centre) @ projection) ** 2).sum(axis=1))), 1.0)
    trained = prior.calibration._replace(
        centre=centre,
        projection=np.ascontiguousarray(projection),
        shared_stds=np.zeros(len(CAPACITIES)),
        usual_capacity=usual_capacity,
        usual_std=float(np.percentile(stds, USUAL_PERCENTILE)),
        least_span=SPAN_SHARE * float(np.median([each.span for each in reads])),
        error_factor=1.0,
    )
    points = np.array([point_of(trained, each.rows, each.found, each.found[CAPACITY]) for each in reads])
    known = np.concatenate([member.capacities.mean[numbers] for member, numbers in chosen])
    noise = block_diag(*(member.capacities.covariance[np.ix_(numbers, numbers)] for member, numbers in chosen))
    noise += np.diag(calibration.SCATTER_STD**2 + (calibration.FIT_STD_SHARE * stds.clip(max=WORST_STD)) ** 2)
    precision = np.linalg.inv(np.array([covariances(points, point) for point in points]) + noise)
    weights = precision @ (known - [each.found[CAPACITY] for each in reads])
    return trained._replace(points=points, weights=weights, precision=precision)
