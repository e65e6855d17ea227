import ast
import subprocess
import sys

from hatch_build import NEEDS
from tests.brokers import ROOT

SCRIPT = """
import sys
from importlib.metadata import packages_distributions
from estimators.filtering.kernel_cache import used_by
from estimators.prebuilt import jobs

built = used_by(lambda: [job() for job in (*jobs.APART, *jobs.AFTERWARDS)])
ours = [module for name, module in sys.modules.items() if name.startswith("estimators")]
things = [thing for module in ours for thing in vars(module).values()]
origins = {str(getattr(thing, "__module__", getattr(thing, "__name__", ""))).partition(".")[0] for thing in things}
print(sorted(origins & set(packages_distributions()) - {"estimators"}))

from cellgauge.cli import cli

def use():
    for line in (
        "sample",
        "fit --simulated --out model",
        "estimate sample/cell.csv --model model --out fitted",
        "estimate sample/pack.csv --chemistry auto --capacity 100 --out starter",
    ):
        cli(line.split(), standalone_mode=False)

print(sorted(path.name for path in used_by(use) - built))
"""


def test_the_jobs_reach_every_kernel_of_the_commands_and_the_build_has_what_they_import(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    imported, *_, not_built = done.stdout.splitlines()
    assert not_built == "[]"
    assert set(ast.literal_eval(imported)) <= set(NEEDS)
