"""The SoC estimators by name. Importing this loads none of them."""

from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

from estimators.errors import ModelError

if TYPE_CHECKING:
    from estimators.interface import Method


class Entry(NamedTuple):
    """Where an estimator's `Method` is found: the module to import, and the class's name in it."""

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
"""Every estimator, by the name that commands and models use."""
DEFAULT = "fused"
"""The estimator that runs unless another is named."""
CHEMISTRIES = ("nmc", "nca", "lfp", "lmo", "lco", "sodium-ion", "auto")
"""Those that have a starter model."""


def method_class(name: str) -> "type[Method]":
    """Import an estimator's mathematics.

    Args:
        name: A key of `REGISTRY`.

    Returns:
        Its subclass of `estimators.interface.Method`.

    Raises:
        ModelError: There is no estimator of that name.
    """
    if name not in REGISTRY:
        raise ModelError(f"there is no estimator {name!r}; choose from {', '.join(REGISTRY)}")
    entry = REGISTRY[name]
    return getattr(import_module(entry.module), entry.method)
