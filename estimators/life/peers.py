"""What older cells of the same type add to a forecast: how long they lived, and how the prior erred on them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estimators.interface import Floats
from estimators.life.correction import Correction
from estimators.life.density import LEFT, ONE_SIGMA, log_quantiles, student
from estimators.life.features import Features
from estimators.life.history import History
from estimators.life.prior import Prior, usual_lives

MOST_CUTS = 1200
"""Of all peers together; the correction's cost grows with the cube of this."""
_CUTS_OF_EACH = (4, 16)  # the fewest and the most
_CUT_SHARES = (0.01, 0.98)  # of life
_GOLDEN = (math.sqrt(5) - 1) / 2  # staggers the peers' cuts evenly
_MOST_LIFE_STD = 0.5  # of log(life); a peer whose own life is more open than this teaches nothing
_ASSUMED_LIFE_STD, _ASSUMED_PEERS = 0.2, 2.0  # a few cells understate how far lives differ, so this is pooled in
_STRANGERS = 0.1  # the share of cells that live unlike their peers
_LEVEL_TOLERANCE = 0.03  # SoH; how far outside the peers' range a cell of their type may lie


class Peer(NamedTuple):
    history: History
    life: float
    """In cycles; forecast, if the history stops short of the end."""
    life_std: float
    """Of log(life); 0 if the end was seen."""


def as_peer(history: History, end_of_life: float, prior: Prior) -> Peer | None:
    """None if the history does not tell its life. Dropping all that are still alive would keep only the short-lived."""
    history = history.despiked()
    if (life := history.life(end_of_life)) > 0:
        return Peer(history, life, 0.0)
    if history.soh[0] <= end_of_life or not history.fades():
        return None
    age, density = history.cycles[-1], prior.predict(Features.of([history], end_of_life)).density(0)
    low, life, high = age + np.exp(log_quantiles(density * usual_lives(np.log(age + LEFT)), ONE_SIGMA))
    life_std = math.log(high / low) / 2
    return Peer(history, life, life_std) if life_std < _MOST_LIFE_STD else None


class Peers:
    """One peer or more. From two on, there is a `correction`."""

    def __init__(self, peers: Sequence[Peer], end_of_life: float, prior: Prior) -> None:
        peers = sorted(peers, key=lambda peer: peer.life)
        log_lives, count = np.log([peer.life for peer in peers]), len(peers)
        variance = (_ASSUMED_PEERS * _ASSUMED_LIFE_STD**2 + count * log_lives.var()) / (count - 1 + _ASSUMED_PEERS)
        self.usual_life = math.exp(log_lives.mean())
        self._life_std = math.sqrt(variance * (1 + 1 / count) + np.mean([peer.life_std**2 for peer in peers]))
        chosen = np.linspace(0, count - 1, min(count, MOST_CUTS // _CUTS_OF_EACH[0])).round().astype(int)
        self._peers = [peers[index] for index in chosen]
        self._lowest_start = min(peer.history.soh[0] for peer in peers)
        self.correction = _correction(self._peers, end_of_life, prior)

    def lives(self, history: History, log_life: Floats) -> Floats:
        """The density of log(life) for this cell. One that was worn when its count of cycles began is a stranger."""
        # What it had lost by its first point is taken to be no more than its cycles until then explain.
        worn = self._lowest_start - _LEVEL_TOLERANCE - history.soh[0] if history.cycles[0] < history.span else 0.0
        alike = (1 - _STRANGERS) * math.exp(-((max(worn, 0.0) / _LEVEL_TOLERANCE) ** 2) / 2)
        return alike * student(log_life, math.log(self.usual_life), self._life_std) + (1 - alike) * usual_lives(
            log_life
        )

    def resemble(self, history: History) -> bool:
        """Whether the cell's latest SoH is like that of the peers which were still in life at its age."""
        age = history.cycles[-1]
        levels = [np.interp(age, *peer.history) for peer in self._peers if peer.life > age]
        return bool(levels) and min(levels) - _LEVEL_TOLERANCE < history.latest_soh() < max(levels) + _LEVEL_TOLERANCE


def _correction(peers: Sequence[Peer], end_of_life: float, prior: Prior) -> Correction | None:
    count, cuts, numbers = min(MOST_CUTS // len(peers), _CUTS_OF_EACH[1]), [], []
    for number, (history, life, _) in enumerate(peers):
        shares = np.interp((np.arange(count) + number * _GOLDEN % 1) / count, (0, 1), _CUT_SHARES)
        for length in np.unique(np.searchsorted(history.cycles, shares * life, "right")):
            if length > 1:
                cuts.append(History(history.cycles[:length], history.soh[:length]))
                numbers.append(number)
    if len(set(numbers)) < 2:
        return None
    features = Features.of(cuts, end_of_life)
    lives, life_stds = np.array([(peers[number].life, peers[number].life_std) for number in numbers]).T
    left = lives - features.age
    left_variance = np.log1p(life_stds * lives / left) ** 2
    return Correction(features, prior.predict(features).mean(), np.log(left), left_variance, np.array(numbers))
