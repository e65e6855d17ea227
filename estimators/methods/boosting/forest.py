"""XGBoost's trees as plain arrays. Every tree is filled out to the same depth, so no index can stray."""

import json
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from estimators.errors import ModelError
from estimators.filtering.compiled import compiled
from estimators.interface import Floats
from estimators.model import Part

if TYPE_CHECKING:
    from xgboost import Booster

Features = NDArray[np.float32]
"""A row for each sample, in the precision in which XGBoost compares."""

DEPTH = 6  # XGBoost's default
LEAVES = 2**DEPTH
_BASE = 0.5  # the SoC that the trees' leaves add to
_BLOCK = 64  # rows that go down a tree together
_LARGEST_THRESHOLD = 1e30  # within single precision


class Forest(NamedTuple):
    """A row for each tree. The root is node 1, and node n has the children 2n and 2n + 1."""

    features: NDArray[np.uint8]
    thresholds: NDArray[np.float32]
    leaves: Floats

    @classmethod
    def of(cls, part: Part, feature_count: int) -> Self:
        leaves = part.array("leaves", None, LEAVES)
        features = part.array("features", *leaves.shape)
        if features.min() < 0 or features.max() >= feature_count:
            raise ModelError(f"the model's trees split on features outside the {feature_count} there are; fit it again")
        thresholds = np.clip(part.array("thresholds", *leaves.shape), -_LARGEST_THRESHOLD, _LARGEST_THRESHOLD)
        return cls(features.astype(np.uint8), thresholds.astype(np.float32), leaves)

    @classmethod
    def from_booster(cls, booster: "Booster") -> Self:
        trees = json.loads(booster.save_raw("json"))["learner"]["gradient_booster"]["model"]["trees"]
        shape = (len(trees), LEAVES)
        forest = cls(np.zeros(shape, np.uint8), np.zeros(shape, np.float32), np.zeros(shape))
        for number, tree in enumerate(trees):
            children = np.column_stack([tree["left_children"], tree["right_children"]])
            features, values = np.array(tree["split_indices"]), np.array(tree["split_conditions"], np.float32)
            nodes = np.zeros(1, int)
            for level in range(DEPTH):
                own = slice(2**level, 2 ** (level + 1))
                forest.features[number, own], forest.thresholds[number, own] = features[nodes], values[nodes]
                # An early leaf stands in for both of its children.
                nodes = np.where(children[nodes] < 0, nodes[:, None], children[nodes]).ravel()
            forest.leaves[number] = values[nodes]
        return forest


def train(features: Features, soc: Floats, trees: int, **settings: Any) -> "Booster":
    import xgboost  # slow to load, and estimating does without it

    fixed = {"max_depth": DEPTH, "base_score": _BASE, "tree_method": "hist", "nthread": 1, "seed": 0}
    return xgboost.train(settings | fixed, xgboost.DMatrix(features, soc, nthread=1), trees)


@compiled
def predict(forest: Forest, features: Features) -> Floats:
    """Takes a block of rows down each tree a level at a time, so that no step waits for the one before."""
    found, nodes = np.full(len(features), _BASE), np.empty(_BLOCK, np.uint64)
    one = np.uint64(1)  # unsigned indices spare numba its test for negative ones
    for first in range(0, len(features), _BLOCK):
        block, totals = features[first : first + _BLOCK], found[first : first + _BLOCK]
        for tree in range(len(forest.leaves)):
            for row in range(len(block)):
                nodes[row] = 2 + (block[row, forest.features[tree, 1]] >= forest.thresholds[tree, 1])
            for _ in range(DEPTH - 1):
                for row in range(len(block)):
                    node = nodes[row]
                    right = block[row, forest.features[tree, node]] >= forest.thresholds[tree, node]
                    nodes[row] = (node << one) + np.uint64(right)
            for row in range(len(block)):
                totals[row] += forest.leaves[tree, nodes[row] - np.uint64(LEAVES)]
    return found
