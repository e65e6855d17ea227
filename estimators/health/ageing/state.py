"""What is kept of a battery's ageing: a small record that every sample meets, and a memory that only blocks do."""

import numpy as np

from estimators.health.ageing.capacity import FILTER
from estimators.health.ageing.digest import COLUMNS, MOST_BLOCKS, OPEN_BLOCK
from estimators.health.ageing.discharges import DISCHARGE
from estimators.health.ageing.prior import KNOTS, ORDER, SHAPE

KNOWN = np.dtype(
    [
        ("capacity", "f8"),  # over the rated one; the model's own until there is evidence
        ("capacity_std", "f8"),
        ("evidence", "i4"),  # bits of `Evidence`, or 0
        ("reason", "i4"),  # a `Reason` why there is none
        # The capacity that SoC is counted with. It is the model's own while a fitted model suits, and until the figure
        # rests on more than a first, short fit, which tells SoC nothing new. Until then, the deviation is 0.
        ("counted", "f8"),
        ("counted_std", "f8"),
        ("shaped", "i4"),  # 1 while the curve and the drops that were found are better than the model's
        ("age_cycles", "f4"),  # of ageing, by use and by time, since the battery was met
        ("readings", "i4"),  # of the capacity so far
        ("fits", "i4"),  # so far; what follows is the last one's, or zeros
        ("changes", "i4"),  # sudden ones so far
        ("family", "i4"),
        ("passed", "f4"),  # the charge that it read, either way
        ("found", "f4", (ORDER,)),  # as `prior` lists it, at the capacity above
        ("pivot_soc", "f4"),  # the SoC on that curve which does not depend on the capacity,
        ("place_std", "f4"),  # and how far it may lie from the true one
        ("gain", "f4"),  # as it was found, if that is clear of its own error
        ("offset", "f4"),  # the reading at rest, if that is clearly no standby load
        ("curve_stds_v", "f4", (len(KNOTS),)),
    ],
    align=True,
)
"""All that the other estimators read."""

AGEING = np.dtype(
    [
        ("known", KNOWN),
        ("filter", FILTER),
        ("discharge", DISCHARGE),
        ("block", OPEN_BLOCK),
        ("model", "f8"),  # the key of the one that the fits are corrections to
        ("rated_ah", "f8"),
        ("cycles", "f8"),  # equivalent ones, of the present capacity
        ("rated_cycles", "f8"),
        ("age_cycles", "f8"),
        # Charge either way, in rated capacities.
        ("passed", "f4"),  # since the digest began
        ("until_fit", "f4"),
        ("until_test", "f4"),
        ("until_unsure", "f4"),  # for which the capacity is still as well known as it was measured
        ("suspected", "f4"),  # the change of the capacity that the last test found, or 0
        ("referenced", "f4"),  # 1 if the memory has a reference
        ("reference_cycles", "f4"),  # since that was taken
        ("provisional", "f4"),  # 1 while all that was read is a fit of blocks that the next one reads too
        ("unlogged", "f4"),  # the block's, as of the last one that was learned from
    ],
    align=True,
)

MEMORY = np.dtype(
    [
        ("blocks", "u2", (MOST_BLOCKS, COLUMNS)),
        ("next", "i4"),
        ("count", "i4"),
        # The reference: the shape at a capacity that was well known. Its covariance is Rᵀ R, and each column of R
        # is stored as shares of its length.
        ("capacity", "f8"),
        ("mean", "f4", (SHAPE,)),
        ("stds", "f4", (SHAPE,)),
        ("root", "u2", (SHAPE * (SHAPE + 1) // 2,)),
    ],
    align=True,
)
