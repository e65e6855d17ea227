import pytest

from estimators import simulator, training

LEARNED = ["gpr", "gpr-recurrent", "gpr-autoregressive", "narx", "cdkf-narx", "xgboost"]


@pytest.fixture(scope="session")
def logs():
    """Simulated, at two temperatures, thinned to keep the fits quick."""
    return [log[::2] for log in simulator.laboratory((15.0, 30.0))]


@pytest.fixture(scope="session")
def learned(logs):
    return training.fit(logs, simulator.CAPACITY_AH, LEARNED)


@pytest.fixture(params=LEARNED)
def name(request):
    return request.param
