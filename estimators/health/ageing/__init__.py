"""The one estimator of what ages: capacity, the curve's corrections, resistances and the current sensor's errors.

docs/health.md states the model. In the order that a sample meets them:

    tracker              the call, and the loops over samples
    digest, discharges   samples become blocks; a full discharge is counted
    learning             when the digest is fitted, the test for a sudden change, and what is published
    window, fit          the digest as stretches of rows; their fit, with `equations` and `algebra`
    calibration          what a fleet has taught about the fit's error
    capacity             the Kalman filter that every reading of the capacity goes through
    resistance           the resistance to a short pulse, from load steps
    prior, state         what is believed before a battery is seen; what is kept of it
"""
