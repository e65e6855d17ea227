"""The compiled filters against filterpy, given the same equations and noise."""

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter, JulierSigmaPoints, UnscentedKalmanFilter

from estimators.circuit.equations import CHANNELS, HYSTERESIS, OCV, SOC_GRID, SOC_STEP
from estimators.estimator import Estimator
from estimators.flags import Flag
from estimators.methods import circuit_filter
from estimators.methods.cdkf import Cdkf
from estimators.methods.ekf import Ekf
from estimators.signals import steps_of
from tests.estimators.runs import estimate, rmse


def filtered(state):
    mean = np.r_[state[circuit_filter.SOC], state[HYSTERESIS:CHANNELS]]
    return mean, state[circuit_filter.COVARIANCE :].reshape(circuit_filter.ORDER, circuit_filter.ORDER).copy()


def one_step(steps, step):
    return type(steps)(*(column[step : step + 1] for column in steps[:-1]), np.array([0, 1]))


class Textbook:
    """One step of the circuit, written with matrices."""

    def __init__(self, circuit, steps, step, sign):
        current_a, charge_ah, dt_s = steps.current_a[step], steps.charge_ah[step], steps.dt_s[step]
        capacity_ah = circuit.capacity_ah
        hysteresis = np.exp(-circuit.hysteresis_rate * abs(charge_ah) / capacity_ah)
        decay = np.r_[1, hysteresis, np.exp(-dt_s / circuit.time_constants_s)]
        self.transition = np.diag(decay)
        self.push = (1 - decay) * np.r_[0, np.sign(charge_ah), [current_a] * 4]
        self.push[0] = charge_ah / capacity_ah * (circuit.efficiency if charge_ah > 0 else 1)
        wander = circuit_filter.BRANCH_NOISE * np.r_[0, 1, [circuit.usual_current_a] * 4]
        self.noise = np.diag(wander**2 * (1 - decay**2))
        self.noise[0, 0] = circuit_filter.SOC_DRIFT**2 * dt_s + (steps.charge_std_ah[step] / capacity_ah) ** 2
        self.instant = [1, sign, current_a, np.arcsinh(2 * current_a / capacity_ah)]
        self.curves = [circuit.curve(channel, steps.temperature_c[step]) for channel in range(CHANNELS)]

    def coefficients(self, soc):
        return np.array([np.interp(soc, SOC_GRID, curve) for curve in self.curves])

    def voltage(self, x):
        return np.array([self.coefficients(x[0]) @ np.r_[self.instant, x[1:]]])

    def jacobian(self, x):
        nudge = SOC_STEP * np.eye(len(x))[0]
        slope = (self.voltage(x + nudge) - self.voltage(x - nudge)) / (2 * SOC_STEP)
        return np.r_[slope, self.coefficients(x[0])[HYSTERESIS:]][None]


def filterpy_ekf(book, mean, covariance, voltage_v, variance):
    peer = ExtendedKalmanFilter(len(mean), 1)
    peer.x, peer.P, peer.F, peer.Q, peer.B = mean, covariance, book.transition, book.noise, np.eye(len(mean))
    peer.predict(book.push)
    peer.update(np.array([voltage_v]), book.jacobian, book.voltage, R=np.array([[variance]]))
    return peer


def filterpy_ukf(book, mean, covariance, voltage_v, variance):
    """With κ = 3 - L, Julier's points and weights are the CDKF's."""
    points = JulierSigmaPoints(len(mean), kappa=3 - len(mean))
    peer = UnscentedKalmanFilter(len(mean), 1, 1.0, book.voltage, lambda x, dt: book.transition @ x + book.push, points)
    peer.x, peer.P, peer.Q = mean, covariance, book.noise
    peer.predict()
    peer.sigmas_f = points.sigma_points(peer.x, peer.P)
    peer.update(np.array([voltage_v]), R=np.array([[variance]]))
    return peer


@pytest.mark.parametrize(("method", "peer_step"), [(Ekf, filterpy_ekf), (Cdkf, filterpy_ukf)])
def test_agrees_with_filterpy(model, drive, method, peer_step):
    method = method(model)
    circuit = method.circuit = method.circuit._replace(error_v=np.full_like(method.circuit.error_v, 0.004))
    steps, states = steps_of(model, drive[1000:1200]), np.zeros((1, method.state_size))
    method.advance(states, one_step(steps, 0))
    mean, covariance = filtered(states[0])
    for step in range(1, 200):
        method.advance(states, one_step(steps, step))
        book = Textbook(circuit, steps, step, sign=states[0, 1])
        peer = peer_step(book, mean, covariance, steps.voltage_v[step], (circuit_filter.NOISE_FACTOR * 0.004) ** 2)
        mean, covariance = peer.x, peer.P
    np.testing.assert_allclose(filtered(states[0])[0], mean, atol=1e-8)
    np.testing.assert_allclose(filtered(states[0])[1], covariance, atol=1e-10)


@pytest.mark.parametrize("name", ["ekf", "cdkf", "fused"])
def test_a_wrong_hint_is_overruled(model, drive, name):
    assert rmse(estimate(Estimator(model, name), drive, 0.4), drive, first=300) < 0.005


@pytest.mark.parametrize("name", ["ekf", "cdkf", "fused"])
def test_converging_is_flagged_until_the_interval_settles(model, drive, name):
    converging = estimate(Estimator(model, name), drive[1000:]).flags & Flag.CONVERGING
    assert converging[0]
    assert not converging[400:].any()


@pytest.mark.parametrize("method", [Ekf, Cdkf])
def test_a_curve_that_falls_with_soc_does_not_lift_a_discharging_cell(model, drive, method):
    method = method(model)
    table = np.zeros_like(method.circuit.table)
    table[:, :, OCV] = 4.0 + 0.5 * (0.9 - SOC_GRID)
    method.circuit = method.circuit._replace(table=table, error_v=np.full_like(method.circuit.error_v, 0.05))
    steps = steps_of(model, drive)
    steps.hint_soc[0], steps.hint_std[0] = 0.9, 0.02
    assert method.advance(np.zeros((1, method.state_size)), steps).soc[-1] == pytest.approx(drive.soc[-1], abs=0.02)
