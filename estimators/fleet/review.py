"""Judge what a fleet taught: who does not belong, the error on batteries left out, and the best next test."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from estimators.fleet import process
from estimators.fleet.capacities import TEST_STD, Gaussian, SharedError
from estimators.fleet.joint import Evidence, Joint, Member
from estimators.health.ageing.calibration import SCATTER_STD, corrected, covariances, point_of
from estimators.health.ageing.digest import MOST_BLOCKS
from estimators.health.ageing.prior import CAPACITY, Prior
from estimators.health.ageing.window import rows_of
from estimators.interface import Z_95, Floats

FOLDS = 5
FEWEST_TO_JUDGE = 4  # batteries; among fewer there is no telling which one is the odd one
STRANGE_FACTOR = 7.0  # a battery is unlike the others if its chi-square is so many times their median,
UNLIKE_STRAIN, STRANGE_STRAIN = 5.0, 100.0  # and above the first. Above the second, it is left out.
COVERAGE = 0.9  # the interval is sized to hold so often on batteries left out, which had fewer others to learn from
USUAL_FACTOR, ASSUMED_BATTERIES = 0.85, 4.0  # what that took on the public sets, and for how many batteries it counts
LEAST_FACTOR, UNTRIED_FACTOR = 0.7, 1.2  # the second is for a fleet in which no battery can be left out


class LeftOut(NamedTuple):
    """For each window that was read by a model which had not seen its battery."""

    names: list[str]
    errors: Floats
    stds: Floats

    def error_factor(self) -> float:
        """On the standard deviation, so that the interval holds."""
        if not (count := len(set(self.names))):
            return UNTRIED_FACTOR
        needed = np.quantile(np.abs(self.errors) / self.stds, COVERAGE) / Z_95
        square = (count * needed**2 + ASSUMED_BATTERIES * USUAL_FACTOR**2) / (count + ASSUMED_BATTERIES)
        return max(float(np.sqrt(square)), LEAST_FACTOR)


def strains(joint: Joint, members: Sequence[Member]) -> Floats:
    """Each battery's chi-square against the type that the others show."""
    evidence = [member.evidence for member in members if member.evidence]
    total, found = Evidence.total(evidence), []
    for own in evidence:
        others: Gaussian = Evidence(total.precision - own.precision, total.pull - own.pull).after(joint.generic)
        seen = own.blurred(others.covariance)
        pull = seen.pull - seen.precision @ others.mean
        found.append(pull @ (others.covariance + joint.own) @ pull)
    return np.array(found)


def unlike(joint: Joint, members: Sequence[Member], least_strain: float) -> list[str]:
    """The names of those that stand far from the rest. One that is very far draws the type away from all others."""
    if len(members) < FEWEST_TO_JUDGE:
        return []
    found = strains(joint, members)
    limit = max(least_strain, STRANGE_FACTOR * float(np.median(found)), found.max() / STRANGE_FACTOR)
    return [member.battery.name for member, strain in zip(members, found, strict=True) if strain > limit]


def left_out(
    members: Sequence[Member], teachers: Sequence[Member], learn: Callable[[Sequence[Member]], Prior]
) -> LeftOut:
    """`learn` gives the prior of a model of some members. The `teachers` are left out in turn."""
    names, errors, stds = [], [], []
    for fold in range(min(FOLDS, len(teachers)) * (len(teachers) > 1)):
        hidden = teachers[fold::FOLDS]
        hidden_names = {member.battery.name for member in hidden}
        prior = learn([member for member in members if member.battery.name not in hidden_names])
        for member, numbers in process.chosen_windows(hidden):
            tested = [(test.snapshot, test.soh) for test in member.battery.tests]
            near = [(window, soh) for window, soh in tested if any(window is each for each in member.windows)]
            for window, soh in near or [(member.windows[k], member.capacities.mean[k]) for k in numbers]:
                each = process.read(prior, rows_of(prior, window.digest, MOST_BLOCKS))
                point = point_of(prior.calibration, each.rows, each.found, each.found[CAPACITY])
                capacity, std = corrected(prior.calibration, point, each.std)
                names.append(member.battery.name)
                errors.append(capacity - soh)
                stds.append(std)
    return LeftOut(names, np.array(errors), np.array(stds))


def best_test(prior: Prior, members: Sequence[Member], shared: SharedError) -> tuple[Member, float, float]:
    """The battery whose test now would take most from the fleet's variance, and that deviation before and after."""
    calibration = prior.calibration
    reads = [process.read(prior, rows_of(prior, member.windows[-1].digest, MOST_BLOCKS)) for member in members]
    points = np.array([point_of(calibration, each.rows, each.found, each.found[CAPACITY]) for each in reads])
    links = np.array([covariances(calibration.points, point) for point in points])
    covariance = np.array([covariances(points, point) for point in points]) - links @ calibration.precision @ links.T
    covariance = calibration.error_factor**2 * covariance + shared.left(
        np.array([m.capacities.mean[-1] for m in members])
    )
    scatter = (calibration.error_factor * SCATTER_STD) ** 2
    gains = (covariance**2).mean(axis=1) / (covariance.diagonal() + scatter + TEST_STD**2)
    variance = covariance.diagonal().mean() + scatter
    return members[int(gains.argmax())], float(np.sqrt(variance)), float(np.sqrt(variance - gains.max()))
