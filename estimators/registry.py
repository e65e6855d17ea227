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
    "coulomb": Entry("estimators.methods.coulomb", "Coulomb"),
    "ekf": Entry("estimators.methods.ekf", "Ekf"),
    "cdkf": Entry("estimators.methods.cdkf", "Cdkf"),
    "narx": Entry("estimators.methods.narx", "Narx"),
    "cdkf-narx": Entry("estimators.methods.ensemble", "CdkfNarx", needs=("cdkf", "narx")),
    "gpr": Entry("estimators.methods.gpr", "Gpr"),
    "gpr-recurrent": Entry("estimators.methods.gpr", "GprRecurrent", needs=("gpr",)),
    "gpr-autoregressive": Entry("estimators.methods.gpr", "GprAutoregressive", needs=("gpr",)),
    "xgboost": Entry("estimators.methods.boosting", "Xgboost"),
    "slm-ukf": Entry("estimators.methods.slm", "SlmUkf", needs=("fused",)),
    "fused": Entry("estimators.methods.fused", "Fused"),
}
DEFAULT = "fused"
CHEMISTRIES = ("nmc", "nca", "lfp")
"""Those that have a starter model."""


def method_class(name: str) -> "type[Method]":
    if name not in REGISTRY:
        raise ModelError(f"there is no estimator {name!r}; choose from {', '.join(REGISTRY)}")
    entry = REGISTRY[name]
    return getattr(import_module(entry.module), entry.method)
