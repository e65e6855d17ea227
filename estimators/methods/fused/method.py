"""The fused estimator as a method of the registry."""

from collections.abc import Sequence

from estimators.circuit import Circuit
from estimators.filtering.threads import one_thread
from estimators.health.ageing.reading import Aged, Learned, LearningMethod
from estimators.interface import Estimates, Floats, Recording, Report, Steps
from estimators.methods.fused.loop import run
from estimators.methods.fused.prior import Prior
from estimators.methods.fused.state import STATE_SIZE
from estimators.methods.fused.tuning import tunings_of
from estimators.model import Model, Part


class Fused(LearningMethod):
    state_size = STATE_SIZE
    state_version = 3

    def __init__(self, model: Model) -> None:
        part = model.part("fused")
        self._circuit = Circuit.of(model)
        self._tunings = tunings_of(part)
        self._prior = Prior.of(model, self._circuit, self._tunings.first)
        self.families = tuple(map(str, part.settings.get("families", ())))

    def learn(self, states: Floats, steps: Steps, aged: Aged) -> tuple[Estimates, Learned]:
        return run(self._circuit, self._prior, self._tunings, states, steps, aged)

    @classmethod
    @one_thread()
    def fit(cls, model: Model, recordings: Sequence[Recording], report: Report) -> Part:
        from estimators.methods.fused.calibration import calibrate  # scipy is slow to load, and only a fit needs it

        return calibrate(model, recordings, report)
