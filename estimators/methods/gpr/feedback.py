"""What both forms of recurrent and autoregressive GPR have in common."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from estimators.errors import DataError
from estimators.filtering.threads import one_thread
from estimators.interface import Floats, Method, Recording, Report, Steps
from estimators.methods.gpr.regular import INPUTS
from estimators.methods.gpr.training import INDUCING_POINTS, check_points
from estimators.methods.learning.delays import with_past
from estimators.methods.learning.training_set import TrainingSet
from estimators.model import Model, Part

TAPS = (1, 2)


class FeedbackGpr(Method):
    """A process whose inputs are the measurements, each followed by its delayed values, and then earlier estimates."""

    name: ClassVar[str] = "gpr-recurrent"
    input_delays: ClassVar[int] = 0

    @classmethod
    @one_thread()
    def fit(
        cls,
        model: Model,
        recordings: Sequence[Recording],
        report: Report,
        *,
        taps: int = 1,
        inducing_points: int = INDUCING_POINTS,
    ) -> Part:
        """`taps` is the number of earlier estimates that are fed back."""
        if taps not in TAPS:
            raise DataError(f"{cls.name} feeds back 1 or 2 taps, not {taps}")
        check_points(inducing_points)
        return cls._fit(model, TrainingSet.of(model, recordings), report, taps, inducing_points)

    @classmethod
    @abstractmethod
    def _fit(cls, model: Model, training: TrainingSet, report: Report, taps: int, inducing_points: int) -> Part: ...

    @classmethod
    def _measured(cls, lines: Floats, steps: Steps, delay_s: float) -> Floats:
        """The measurements at each step. Advances the delay `lines`."""
        columns = (steps.voltage_v, steps.current_a, steps.temperature_c)
        return with_past(lines, steps, columns, cls.input_delays, delay_s)

    @classmethod
    def _measured_names(cls) -> list[str]:
        return [name + "[-1]" * delay for name in INPUTS for delay in range(1 + cls.input_delays)]
