"""Where the files of each release are. `SHA256SUMS` pins them: none is ever edited, moved or made again."""

from tests.brokers import ROOT

RELEASES = V0_1, V0_2 = tuple(ROOT / "tests" / "released" / name for name in ("v0.1.0", "v0.2.0"))
MODEL = ROOT / "tests" / "estimators" / "model-v1"
"""Of 0.1.0: every estimator and the health model, fitted on simulated logs."""
COULOMB_STATE = {agent: ROOT / "tests" / "streams" / f"state-v1-{agent}.bin" for agent in ("soc", "window")}
BARE_BACKUP = ROOT / "tests" / "streams" / "operations" / "backup-v1.gz"
"""Of 0.2.0: the file's form, around made-up rows."""
