"""State of health and remaining life. Names load on first use, as the SoC estimators need `ageing` alone."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from estimators.health.evidence import Evidence, Reason, evidence_names, reason_text

if TYPE_CHECKING:
    from estimators.health.estimates import HealthEstimates
    from estimators.health.estimator import HealthEstimator
    from estimators.health.fitting import fit_health
    from estimators.health.paper.fitting import with_entropy
    from estimators.health.pulse_fitting import Checkup, Pulse, fit_checkups

__all__ = [
    "Checkup",
    "Evidence",
    "HealthEstimates",
    "HealthEstimator",
    "Pulse",
    "Reason",
    "evidence_names",
    "fit_checkups",
    "fit_health",
    "reason_text",
    "with_entropy",
]
_MODULES = {
    "HealthEstimates": "estimates",
    "HealthEstimator": "estimator",
    "fit_health": "fitting",
    "Checkup": "pulse_fitting",
    "Pulse": "pulse_fitting",
    "fit_checkups": "pulse_fitting",
    "with_entropy": "paper.fitting",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
