"""Fit a type's shape and its path with age, jointly with every battery's own departure from them and its capacities.

    shape of a window = (new + own new) + fade · (path + own path) + scatter

A *course* is a `new` and a `path`, end to end. Each window is fitted alone at the present solution, which gives its
likelihood as a Gaussian. Those are then combined exactly, a battery at a time, so the cost is linear in the windows.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from estimators.filtering.compiled import Records
from estimators.fleet.capacities import Gaussian
from estimators.fleet.gathering import Battery, Snapshot
from estimators.health.ageing.digest import MOST_BLOCKS
from estimators.health.ageing.fit import Belief, fit
from estimators.health.ageing.prior import CAPACITY, CHARGING, FLEET_NOISE, SHAPE, Prior
from estimators.health.ageing.window import rows_of
from estimators.interface import Floats


class Factors(NamedTuple):
    """On standard deviations of the generic prior."""

    curve: float
    drops: float

    def on(self, covariance: Floats) -> Floats:
        factors = np.where(np.arange(SHAPE) < CHARGING, self.curve, self.drops)
        return covariance * np.outer(factors, factors)


NEW, PATH = Factors(0.8, 0.6), Factors(1.5, 0.6)
"""The type's course. A fleet can tell more of the curve's path than one battery can."""
OWN_NEW, OWN_PATH = Factors(1.2, 1.4), Factors(0.3, 0.3)
"""A battery's departure from it. The first is on the scatter between fits, and the second on the path's deviations."""
SCATTER = Factors(2.0, 1.0)  # it also takes up the bends of a path that is taken to be straight
MARGIN = 1.2  # on all of these, for a battery that was not among those fitted
UNSEEN_PATH = 0.1  # the share of the path's remaining variance that a fit allows for, within the fleet's range of fade
CAPACITY_SCATTER, TRUST_STD = 0.006, 0.02
"""Of a window's capacity: around its battery's history, and in its own fit, which that keeps near the solution."""

COURSE = 2 * SHAPE
_FITTED = np.array([*range(SHAPE), CAPACITY])


class Evidence(NamedTuple):
    """A Gaussian likelihood in information form, which may say nothing in some directions."""

    precision: Floats
    pull: Floats

    def blurred(self, covariance: Floats) -> "Evidence":
        """The evidence on a centre, around which the variables scatter by `covariance`."""
        shrink = np.linalg.inv(np.eye(len(self.pull)) + self.precision @ covariance)
        return Evidence(shrink @ self.precision, shrink @ self.pull)

    def after(self, prior: Gaussian) -> Gaussian:
        known = self.blurred(prior.covariance)
        covariance = prior.covariance - prior.covariance @ known.precision @ prior.covariance
        mean = prior.mean + prior.covariance @ (known.pull - known.precision @ prior.mean)
        return Gaussian(mean, (covariance + covariance.T) / 2)

    @classmethod
    def total(cls, parts: Sequence["Evidence"]) -> Self:
        precision = sum((part.precision for part in parts), np.zeros((COURSE, COURSE)))
        return cls(precision, sum((part.pull for part in parts), np.zeros(COURSE)))


@dataclass
class Member:
    """A battery in the joint fit."""

    battery: Battery
    windows: list[Snapshot]
    history: Gaussian
    """Its capacity in each window, by tests and by its own figures."""
    capacities: Gaussian
    """The same, after the joint fit."""
    course: Floats | None = None
    evidence: Evidence | None = None
    """On the type's course."""

    def rows(self, prior: Prior) -> Iterator[Records]:
        """Each window's. They are made anew each time, as they take ten times the room."""
        return (rows_of(prior, window.digest, MOST_BLOCKS) for window in self.windows)


class Joint:
    """The solution so far. `course` is the type's."""

    def __init__(self, prior: Prior) -> None:
        new, path, scatter = prior.covariances[0]
        self.generic = Gaussian(np.append(prior.mean[0], prior.path[0]), block_diag(NEW.on(new), PATH.on(path)))
        self.course, self.own = self.generic, block_diag(OWN_NEW.on(scatter), OWN_PATH.on(path))
        self._scatter = SCATTER.on(scatter)
        covariances = np.zeros_like(prior.covariances)
        covariances[0, 2] = self._scatter
        self._prior = prior._replace(covariances=covariances, noise=FLEET_NOISE * prior.noise)

    def turn(self, members: Sequence[Member], fitted: Callable[[], None]) -> None:
        """One Gauss-Newton step on everything. It calls `fitted` after each battery."""
        pending = []
        for member in members:
            member.evidence, solve = self._eliminate(member)
            pending.append(solve)
            fitted()
        self.course = self.course_of(members)
        for solve in pending:
            solve()

    def course_of(self, members: Sequence[Member]) -> Gaussian:
        """The type's course by these batteries alone."""
        return Evidence.total([member.evidence for member in members if member.evidence]).after(self.generic)

    def beliefs(self, course: Gaussian, capacity: float) -> dict[str, Floats]:
        """The arrays of `Prior` for a further battery of the type, whose fleet lies around that capacity."""
        lift = self.lift(capacity)
        new = lift @ course.covariance @ lift.T + self.own[:SHAPE, :SHAPE]
        path = (self.own + UNSEEN_PATH * course.covariance)[SHAPE:, SHAPE:]
        covariances = MARGIN**2 * np.array([new, path, self._scatter])
        return {"mean": course.mean[:SHAPE], "path": course.mean[SHAPE:], "covariances": covariances}

    def lift(self, capacity: float) -> Floats:
        """The matrix that turns a course into the shape at a capacity."""
        return np.hstack((np.eye(SHAPE), (1 - capacity / self._prior.new) * np.eye(SHAPE)))

    def _eliminate(self, member: Member) -> tuple[Evidence, Callable[[], None]]:
        """The battery's evidence on the type, and a function that finds its own unknowns once the type's are known."""
        count, known = len(member.windows), np.linalg.inv(member.history.covariance)
        precision, pull = block_diag(np.zeros((COURSE, COURSE)), known), np.zeros(COURSE + count)
        pull[COURSE:] = known @ member.history.mean
        for number, rows in enumerate(member.rows(self._prior)):
            window, places = (
                self._window(member, rows, member.capacities.mean[number]),
                [*range(COURSE), COURSE + number],
            )
            precision[np.ix_(places, places)] += window.precision
            pull[places] += window.pull
        alone = np.linalg.inv(precision[COURSE:, COURSE:])
        slopes, means = alone @ precision[COURSE:, :COURSE], alone @ pull[COURSE:]
        cross = precision[:COURSE, COURSE:]
        own = Evidence(precision[:COURSE, :COURSE] - cross @ slopes, pull[:COURSE] - cross @ means)

        def solve() -> None:
            course = own.after(Gaussian(self.course.mean, self.own))
            spread = own.after(Gaussian(self.course.mean, self.own + self.course.covariance)).covariance
            member.course = course.mean
            member.capacities = Gaussian(means - slopes @ course.mean, alone + slopes @ spread @ slopes.T)

        return own.blurred(self.own), solve

    def _window(self, member: Member, rows: Records, capacity: float) -> Evidence:
        """A window's evidence on its battery's course, and last on its capacity."""
        course = self.course.mean if member.course is None else member.course
        lift, path, prior = self.lift(capacity), course[SHAPE:], self._prior
        spread = self.course.covariance + self.own * (member.course is None)
        belief = Belief(lift @ course, lift @ spread @ lift.T, capacity)
        found = fit(prior._replace(path=path[None].copy()), 0, rows, belief, 0.0, capacity, TRUST_STD)
        after, before = (
            np.linalg.inv(found.covariance[np.ix_(_FITTED, _FITTED)]),
            found.precision[np.ix_(_FITTED, _FITTED)],
        )
        seen = Evidence(after - before, after @ found.found[_FITTED] - before @ found.mean[_FITTED])
        seen = seen.blurred(block_diag(self._scatter, CAPACITY_SCATTER**2))
        jacobian = block_diag(lift, 1.0)
        jacobian[:SHAPE, -1] = -path / prior.new
        constant = np.append(path / prior.new * capacity, 0.0)
        return Evidence(jacobian.T @ seen.precision @ jacobian, jacobian.T @ (seen.pull - seen.precision @ constant))
