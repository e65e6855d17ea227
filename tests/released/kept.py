"""Where the files of release 0.1.0 are. `SHA256SUMS` pins them: none is ever edited, moved or made again."""

from tests.brokers import ROOT

KEPT = ROOT / "tests" / "released" / "v0.1.0"
MODEL = ROOT / "tests" / "estimators" / "model-v1"
"""Every estimator and the health model, fitted on simulated logs."""
COULOMB_STATE = {agent: ROOT / "tests" / "streams" / f"state-v1-{agent}.bin" for agent in ("soc", "window")}
