from collections.abc import Sequence

from estimators.circuit import Circuit
from estimators.interface import Estimates, Floats, Method, Recording, Report, Steps
from estimators.methods.fused.layout import STATE_SIZE
from estimators.methods.fused.loop import run
from estimators.methods.fused.noise import Noise, Tuning
from estimators.model import Model, Part


class Fused(Method):
    state_size = STATE_SIZE

    def __init__(self, model: Model) -> None:
        self._circuit = Circuit.of(model)
        self._noise = Noise.of(model.part("fused"), self._circuit)

    def advance(self, states: Floats, steps: Steps) -> Estimates:
        return run(self._circuit, self._noise, Tuning(), states, steps)

    @classmethod
    def fit(cls, model: Model, recordings: Sequence[Recording], report: Report) -> Part:
        from estimators.methods.fused.calibration import calibrate  # scipy is slow to load, and only a fit needs it

        return calibrate(model, recordings, report).as_part()
