"""The SoC estimators by name. Importing this loads none of them."""

from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

from estimators.errors import ModelError

if TYPE_CHECKING:
    from estimators.interface import Method


class Entry(NamedTuple):
    module: str
    method: str
    needs: tuple[str, ...] = ()
    """Estimators that are fitted before this one, because it runs them."""


REGISTRY = {
    "coulomb": Entry("estimators.coulomb", "Coulomb"),
    "ekf": Entry("estimators.ekf", "Ekf"),
    "cdkf": Entry("estimators.cdkf", "Cdkf"),
    "narx": Entry("estimators.narx", "Narx"),
    "cdkf-narx": Entry("estimators.ensemble", "CdkfNarx", needs=("cdkf", "narx")),
    "gpr": Entry("estimators.gpr", "Gpr"),
    "gpr-recurrent": Entry("estimators.gpr", "GprRecurrent", needs=("gpr",)),
    "gpr-autoregressive": Entry("estimators.gpr", "GprAutoregressive", needs=("gpr",)),
    "xgboost": Entry("estimators.boosting", "Xgboost"),
    "slm-ukf": Entry("estimators.slm", "SlmUkf", needs=("fused",)),
    "fused": Entry("estimators.fused", "Fused"),
}
DEFAULT = "fused"
CHEMISTRIES = ("nmc", "nca", "lfp")
"""Those that have a starter model."""


def method_class(name: str) -> "type[Method]":
    if name not in REGISTRY:
        raise ModelError(f"there is no estimator {name!r}; choose from {', '.join(REGISTRY)}")
    entry = REGISTRY[name]
    return getattr(import_module(entry.module), entry.method)
