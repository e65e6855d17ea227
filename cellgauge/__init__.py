"""Live state of charge, state of health and remaining life for lithium-ion cells.

Units are s, V, A, °C and Ah; positive current charges. Names load on first use, so that the command line starts fast.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cellgauge.estimation import estimate as estimate
    from cellgauge.estimation import estimate_health as estimate_health
    from cellgauge.estimation import estimate_pack as estimate_pack
    from cellgauge.forecasting import Forecasts as Forecasts
    from cellgauge.forecasting import HistoryOptions as HistoryOptions
    from cellgauge.forecasting import add_peers as add_peers
    from cellgauge.forecasting import forecast as forecast
    from cellgauge.inspection import inspect_model as inspect_model
    from cellgauge.logs import ReadOptions as ReadOptions
    from cellgauge.logs import read_cells as read_cells
    from cellgauge.logs import read_log as read_log
    from cellgauge.logs.bpx import read_bpx as read_bpx
    from cellgauge.logs.curves import read_curve as read_curve
    from cellgauge.notebook import evaluate as evaluate
    from cellgauge.notebook import fit as fit
    from cellgauge.output.forecast_plot import plot_forecasts as plot_forecasts
    from cellgauge.output.model_plot import plot_model as plot_model
    from cellgauge.output.pack_plot import plot_pack as plot_pack
    from cellgauge.output.plots import plot_estimates as plot_estimates
    from cellgauge.store import open_store as open_store
    from estimators.battery import BatteryEstimator as BatteryEstimator
    from estimators.errors import CellgaugeError as CellgaugeError
    from estimators.estimator import Estimator as Estimator
    from estimators.flags import Flag as Flag
    from estimators.flags import flag_names as flag_names
    from estimators.health import HealthEstimates as HealthEstimates
    from estimators.health import HealthEstimator as HealthEstimator
    from estimators.interface import Estimates as Estimates
    from estimators.interface import Recording as Recording
    from estimators.interface import Samples as Samples
    from estimators.model import Model as Model
    from estimators.models.starter import curve_starter as curve_starter
    from estimators.models.starter import starter_model as starter_model
    from estimators.models.store import load_model as load_model
    from estimators.models.store import save_model as save_model
    from estimators.packs import Finding as Finding
    from estimators.packs import finding_names as finding_names
    from estimators.simulator import simulate as simulate

    __version__: str

_NAMES = {
    "cellgauge.estimation": ("estimate", "estimate_health", "estimate_pack"),
    "cellgauge.notebook": ("evaluate", "fit"),
    "cellgauge.forecasting": ("Forecasts", "HistoryOptions", "add_peers", "forecast"),
    "cellgauge.inspection": ("inspect_model",),
    "cellgauge.output.model_plot": ("plot_model",),
    "cellgauge.logs": ("ReadOptions", "read_cells", "read_log"),
    "cellgauge.output.forecast_plot": ("plot_forecasts",),
    "cellgauge.output.pack_plot": ("plot_pack",),
    "cellgauge.output.plots": ("plot_estimates",),
    "cellgauge.store": ("open_store",),
    "estimators.battery": ("BatteryEstimator",),
    "estimators.errors": ("CellgaugeError",),
    "estimators.estimator": ("Estimator",),
    "estimators.flags": ("Flag", "flag_names"),
    "estimators.health": ("HealthEstimates", "HealthEstimator"),
    "estimators.interface": ("Estimates", "Recording", "Samples"),
    "estimators.model": ("Model",),
    "estimators.packs": ("Finding", "finding_names"),
    "estimators.simulator": ("simulate",),
    "estimators.models.starter": ("curve_starter", "starter_model"),
    "cellgauge.logs.bpx": ("read_bpx",),
    "cellgauge.logs.curves": ("read_curve",),
    "estimators.models.store": ("load_model", "save_model"),
}
_MODULES = {name: module for module, names in _NAMES.items() for name in names}
__all__ = sorted(_MODULES)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not TYPE_CHECKING:  # so that a type checker still reports a misspelt name

    def __getattr__(name: str) -> Any:
        if name == "__version__":
            return import_module("importlib.metadata").version("cellgauge")
        if name not in _MODULES:
            raise AttributeError(f"module 'cellgauge' has no attribute {name!r}")
        return getattr(import_module(_MODULES[name]), name)
