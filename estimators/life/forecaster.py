"""Remaining life with its bounds, from one cell's history and any peers."""

import math
from collections.abc import Sequence
from enum import StrEnum
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from estimators.errors import DataError
from estimators.interface import Floats
from estimators.life.density import LEFT, LOG_LEFT, log_quantiles, normalised, with_uncertain_headroom
from estimators.life.features import Features
from estimators.life.history import LEAST_CYCLES, LEAST_FADE, History
from estimators.life.peers import Peers, as_peer
from estimators.life.prior import Prior, shipped_prior, usual_lives

BOUNDS = (0.05, 0.95)
_REBOUND = 0.03  # SoH; a cell that has crossed the end of life and regained less than this has not come back
_BREAK_IN_CYCLES, _BREAK_IN_FADE = 15.0, 0.05  # a new cell may lose this much SoH this soon, and then settle
_USUAL_FADE = 0.2  # SoH that is lost in a usual life
_YOUNG = 0.05  # of the peers' life; until then a history without fade says nothing that their lives do not


class Remark(StrEnum):
    """Why there is no forecast, or no ordinary one."""

    NONE = ""
    TOO_SHORT = "too short: a forecast needs two capacities at least 3 cycles apart"
    NO_FADE = "no fade yet: the capacity is flat or rising, within its scatter"
    PEERS_ONLY = "no fade yet: the forecast rests on the peers"
    ENDED = "at or past the end of life"
    MAY_HAVE_ENDED = "probably at the end of life, but the SoH is too uncertain to be sure"
    STEP = "a step in the capacity was taken for a recalibration, and not for fade"
    BEGAN_ENDED = "below the end of life from the first capacity on; check the rated capacity"


class Forecast(NamedTuple):
    """Cycles from the history's last point to the end of life, or NaN. The bounds are the 5th and 95th percentiles."""

    low: float
    best: float
    high: float
    remark: Remark = Remark.NONE


class Forecaster:
    """Forecasts for any number of cells of one type.

    Args:
        end_of_life: The SoH at which no life is left.
        peers: Histories of older cells of the type. `used_peers` says which of them told their life.
        prior: In place of the shipped one, to score a prior on data that it was not trained on.

    Raises:
        DataError: `end_of_life` is not between 0 and 1.
    """

    def __init__(self, end_of_life: float, peers: Sequence[History] = (), prior: Prior | None = None) -> None:
        if not 0 < end_of_life < 1:
            raise DataError(f"the end of life is a state of health between 0 and 1, such as 0.7, not {end_of_life}")
        self.end_of_life, self._prior = end_of_life, prior or shipped_prior()
        found = [as_peer(history, end_of_life, self._prior) if len(history.soh) else None for history in peers]
        self.used_peers = [peer is not None for peer in found]
        self._peers = Peers([peer for peer in found if peer], end_of_life, self._prior) if any(found) else None

    def forecast(self, history: History, least_fade: float = LEAST_FADE, soh_std: float = 0.0) -> Forecast:
        """The life left after `history`. A fall in SoH of less than `least_fade` is not taken for fade.

        `soh_std` is the standard deviation of an error that all its points share, as an estimator's do.
        """
        if not len(history.soh):
            return _unknown(Remark.TOO_SHORT)
        measured = history.despiked()
        history, headroom = measured.without_steps(), measured.latest_soh() - self.end_of_life
        if headroom < _REBOUND and measured.life(self.end_of_life) > 0:
            headroom = min(headroom, 0.0)
        alive = NormalDist().cdf(headroom / soh_std) if soh_std else float(headroom > 0)
        if alive <= BOUNDS[0]:
            return Forecast(0, 0, 0, Remark.ENDED if measured.soh.max() > self.end_of_life else Remark.BEGAN_ENDED)
        # If it is alive, its headroom is a normal distribution's positive part.
        likely = headroom + soh_std * NormalDist().pdf(headroom / soh_std) / alive if soh_std else headroom
        raised = History(history.cycles, history.soh + (likely - headroom)) if soh_std else history
        density, remark = self._density(raised, least_fade)
        if density is None and headroom > 0:
            return _unknown(remark)
        if density is None:
            density = normalised(usual_lives(LOG_LEFT + math.log(_USUAL_FADE / likely)))
        density = with_uncertain_headroom(density, likely, headroom, soh_std)
        shares = [(share - (1 - alive)) / alive for share in (BOUNDS[0], 1 / 2, BOUNDS[1])]
        low, _, high = (np.exp(log_quantiles(density, tuple(shares))) * (np.array(shares) > 0)).tolist()
        # The median under weights of 1 / life has the least expected error as a share of the cell's life.
        # They stop rising at the lower bound, or a remote chance of dying at once would outweigh all else.
        weighted = density / (history.cycles[-1] + np.maximum(LEFT, low))
        best = math.exp(log_quantiles(weighted, (shares[1],))[0]) * (shares[1] > 0)
        remark = Remark.MAY_HAVE_ENDED if not best else remark if history is measured else remark or Remark.STEP
        return Forecast(low, max(best, low), high, remark)

    def _density(self, history: History, least_fade: float) -> tuple[Floats | None, Remark]:
        """Of the cycles left, unless neither the history nor the peers tell."""
        short, fades, peers = history.span < LEAST_CYCLES, history.fades(least_fade), self._peers
        if not fades and not (peers and peers.resemble(history)):
            return None, Remark.TOO_SHORT if short else Remark.NO_FADE
        life = history.cycles[-1] + LEFT
        lives = peers.lives(history, np.log(life)) if peers else usual_lives(np.log(life))
        density = normalised(lives * LEFT / life)  # from a density in log(life) to one in log(cycles left)
        if fades or not (short or (peers and history.cycles[-1] < _YOUNG * peers.usual_life)):
            features = Features.of([history], self.end_of_life)
            mixture = self._prior.predict(features)
            settling = _settling(features)
            density = settling * density + (1 - settling) * normalised(mixture.density(0) * lives)
            if peers and peers.correction:
                density = peers.correction.applied(density, features, mixture.mean())
        return density, Remark.NONE if fades else Remark.PEERS_ONLY


def _settling(features: Features) -> float:
    """The chance that the fade so far is a new cell's break-in, which says nothing of its life.

    The prior cannot know: it sees shapes, and break-in lasts a number of cycles.
    """
    return math.exp(-((features.age[0] / _BREAK_IN_CYCLES) ** 2) - (features.fade[0] / _BREAK_IN_FADE) ** 2)


def _unknown(remark: Remark) -> Forecast:
    return Forecast(math.nan, math.nan, math.nan, remark)
