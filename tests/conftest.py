import os
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from estimators import simulator, training
from estimators.models.store import save_model
from estimators.registry import DEFAULT

pytest_plugins = ["tests.brokers", "tests.stores"]

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# A shell's background job ignores Ctrl-C, and would pass that on to the programs that the tests interrupt.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def model():
    """Fitted on simulated logs, for the estimators that run on the circuit."""
    return training.fit(simulator.laboratory(), simulator.CAPACITY_AH, ["coulomb", "ekf", "cdkf", DEFAULT])


@pytest.fixture(scope="session")
def model_dir(model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("models") / "simulated"
    save_model(model, folder)
    return folder


@pytest.fixture(scope="session")
def drive():
    """A simulated drive of 50 minutes from 90 %."""
    return simulator.simulate(3000, seed=7, initial_soc=0.9).recording


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(os.environ.get("CELLGAUGE_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public battery measurements are not here; CELLGAUGE_TEST_DATA names their folder")
    return folder
