"""The default estimator: a Kalman filter on SoC and the voltages that relax, which reads what ages from health.

docs/fused.md states the model. In the order that a sample meets them:

    method, prior, tuning    what is believed before a battery is seen
    loop, blocks             samples are counted, and averaged into blocks
    breaks                   a start, a gap or an impossible voltage says that SoC may have jumped
    filtering                a block goes through the track, or through a search while the SoC is in question
    search, hypotheses       that Gaussian sum: laid out and merged; advanced and weighed
    equations, voltage       the time update and the measurement, for one Gaussian
    faults                   the priors of the sensor's offset and of the capacity
    anchors, aged            what is known from elsewhere: a full charge; the capacity and the curve
    diagnosis, interval      the flags, and the standard deviation that is reported
    state, gaussian          storage, and linear algebra
    calibration, trials      what `fit` measures
    labels                   how `fit` reads field logs
"""

from estimators.methods.fused.method import Fused

__all__ = ["Fused"]
