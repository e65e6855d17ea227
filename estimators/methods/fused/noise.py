"""What the fused estimator expects of the model's errors: measured for each cell type, and scaled alike for all."""

from typing import NamedTuple, Self

from estimators.circuit.equations import CHANNELS, SOC_POINTS, Circuit
from estimators.errors import ModelError
from estimators.interface import Floats
from estimators.model import Part


class Noise(NamedTuple):
    """How one cell type's circuit errs on logs that it was not fitted on."""

    lasting_v: Floats
    """The error's five-minute mean, by temperature and SoC."""
    passing_v: Floats
    """The rest of it."""
    usual_drive: Floats
    """The mean drive under load, which is the best guess for a log that begins under load."""
    drive_spread: Floats
    slow_v: float
    """The error under loads far from the usual, as the slow tests show it."""
    standby_rate: float
    """The current at which the training loads idled, in multiples of the capacity: no error, and often 0."""
    resistance_std: float
    """From run to run, as a share."""
    make_std: float
    """From the fitted cell to the one at hand, as a share of the series resistance: 0 unless the model is a starter."""
    width: float
    """What the interval is multiplied by to hold the truth in the trials."""

    @classmethod
    def of(cls, part: Part, circuit: Circuit) -> Self:
        tables = [part.array(name, len(circuit.table), SOC_POINTS) for name in cls._fields[:2]]
        drives = [part.array(name, CHANNELS) for name in cls._fields[2:4]]
        noise = cls._make([*tables, *drives, *(part.number(name) for name in cls._fields[4:])])
        if min(noise.lasting_v.min(), noise.passing_v.min(), noise.width) <= 0:
            raise ModelError("the model's noise levels for 'fused' are not positive; fit it again")
        return noise

    def as_part(self) -> Part:
        fields = self._asdict()
        return Part(
            {name: fields[name] for name in self._fields[4:]}, {name: fields[name] for name in self._fields[:4]}
        )


class Tuning(NamedTuple):
    """One set for all cell types, found by `benchmarks.tuning` on training logs left out in turn."""

    lasting: float = 0.957
    """Times `Noise.lasting_v`."""
    lasting_span: float = 0.196
    """The change of SoC over which the lasting error renews itself."""
    polarisation: float = 0.0112
    """Lasting error for each volt across the slow branches."""
    novelty: float = 0.6
    """Times `Noise.slow_v`. It is not searched: the few slow tests would be traded for narrower drive cycles."""
    shift: float = 0.00157
    """How far the curve slides along SoC from run to run, at empty."""
    white: float = 5.56
    """Times `Noise.passing_v`, for one block."""
    first_white: float = 0.356
    """The share of the passing error that a start reckons with, as its one sample repeats no earlier one's error."""
    white_load: float = 0.0757
    """One block's error for each volt of overpotential."""
    bend: float = 0.43
    """Times what a straight line misses of the curve, as one block's error."""
    temper: float = 0.945
    """The power of each block's likelihood: the errors are less independent than the filter takes them for."""
    resistance: float = 0.981
    """Times `Noise.resistance_std`, at the start."""
    resistance_walk: float = 0.165
    """And for each root capacity of throughput."""
    count_noise: float = 0.832
    """Times the screen's `charge_std_ah`."""
    lag: float = 0.621
    """Between sparse samples of a restless load: the share of the earlier reading in the likely current."""
    shrink: float = 0.221
    """And the share of the recent mean."""
    offset_odds: float = 0.625
    """Against a sound sensor on a cell like the fitted one: the odds of an offset, a gain error, and an unlike cell."""
    gain_odds: float = 0.073
    unlike_odds: float = 0.752
    sudden_odds: float = 0.00589
    """The least odds of an offset when a load stops at a small reading, however sound the sensor has been."""
    least_lasting_v: float = 0.00142
    """The lasting error that remains however well the circuit fits."""
    strain: float = 0.0126
    """Lasting error for each volt of overpotential squared: near its limit a cell departs from any model."""
    sag_span: float = 0.0434
    """How much SoC earlier than fitted the voltage may begin to collapse, under the usual sustained load."""
    sag_lasting: float = 0.458
    """Times what that would take off the voltage: as lasting error, and as one block's."""
    sag_white: float = 1.33
    misfit_s: float = 172.0
    """How long a misfit is remembered."""
    sound_scale: float = 0.00109
    """A sound sensor's gain error."""
    least_width: float = 1.31
    """The least `Noise.width`, for the cells with other resistance that no trial of `fit` stands for."""
