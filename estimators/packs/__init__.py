"""Each cell against its pack, the findings that follow, and what a battery can still deliver. See docs/packs.md."""

from estimators.packs.diagnoses import Diagnosis
from estimators.packs.estimator import Event, PackEstimates, PackEstimator
from estimators.packs.findings import Finding, finding_names
from estimators.packs.table import CellTable

__all__ = ["CellTable", "Diagnosis", "Event", "Finding", "PackEstimates", "PackEstimator", "finding_names"]
