"""Cut histories short, forecast them, and compare with the life that followed."""

from collections.abc import Sequence

import numpy as np

from estimators.interface import Floats
from estimators.life import Forecaster, History
from estimators.life.prior import Prior

END_OF_LIFE = 0.81  # several sets stop at 80 %
SHORTEST_LIFE = 50
FOLDS, FEW_PEER_FOLDS, CUTS = 5, 15, 8
NO_FORECAST_ERROR, MOST_ERROR, MOST_WIDTH = 0.5, 1.0, 5.0  # lives


def score(
    histories: Sequence[History],
    prior: Prior,
    peers: int | None = 0,
    shares: tuple[float, float] = (0.2, 0.8),
    strangers: Sequence[History] = (),
) -> Floats:
    """The mean error, how often the bounds held, their mean width, and how often there was no forecast, in percent.

    Each cell is cut at random within `shares` of its life. It gets so many `peers` from outside its fold, or all for
    None; or else the `strangers`.
    """
    random, rows = np.random.default_rng(1), []
    lives = np.array([history.life(END_OF_LIFE) for history in histories])
    scored = random.permutation(np.flatnonzero(lives >= SHORTEST_LIFE))
    cuts = np.interp((np.arange(CUTS) + random.random((len(lives), CUTS))) / CUTS, (0, 1), shares) * lives[:, None]
    for fold in np.array_split(scored, min(FOLDS if peers is None else FEW_PEER_FOLDS if peers else 1, len(scored))):
        others = random.permutation(np.setdiff1d(np.arange(len(lives)), fold))[:peers]
        forecaster = Forecaster(END_OF_LIFE, strangers or [histories[cell] for cell in others], prior)
        for cell in fold:
            for cut in cuts[cell]:
                if len((seen := histories[cell].until(cut)).cycles):
                    rows.append(np.array([*forecaster.forecast(seen)[:3], lives[cell] - seen.cycles[-1]]) / lives[cell])
    low, best, high, left = np.transpose(rows)
    error = np.nan_to_num(np.minimum(np.abs(best - left), MOST_ERROR), nan=NO_FORECAST_ERROR)
    known = np.isfinite(best)
    held, width = ((low <= left) & (left <= high))[known], np.minimum(high - low, MOST_WIDTH)[known]
    return 100 * np.array([error.mean(), held.mean(), width.mean(), 1 - known.mean()])
