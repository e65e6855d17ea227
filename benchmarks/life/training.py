"""Fit the prior's networks by maximum likelihood, with AdamW."""

from itertools import pairwise

import numpy as np
from numpy.random import Generator

from estimators.interface import Floats
from estimators.life.prior import Prior, scaled

NETWORKS, HIDDEN, COMPONENTS = 3, 32, 3
STEPS, BATCH, WARM_UP = 7000, 256, 50
LEARNING_RATE, WEIGHT_DECAY = 0.01, 0.02
_MOMENTUM, _SQUARE_MOMENTUM = 0.9, 0.99
_RANGE_PERCENTILES = (0.1, 99.9)
_MOST_GRADIENT = 20.0  # of one example, so that an outlier cannot throw the fit


def fit_prior(examples: Floats, random: Generator) -> Prior:
    """From rows of inputs with the target last."""
    lowest, highest = np.percentile(examples[:, :-1], _RANGE_PERCENTILES, axis=0)
    inputs, targets = scaled(examples[:, :-1], lowest, highest).astype(np.float32), examples[:, -1:].astype(np.float32)
    networks = [_fit_network(inputs, targets, random) for _ in range(NETWORKS)]
    return Prior(lowest, highest, *(np.array(layer, np.float64) for layer in zip(*networks, strict=True)))


def _fit_network(inputs: np.ndarray, targets: np.ndarray, random: Generator) -> list[np.ndarray]:
    layers: list[np.ndarray] = []
    for before, after in pairwise((inputs.shape[1], HIDDEN, HIDDEN, 3 * COMPONENTS)):
        weights = random.normal(0, (2 * before) ** -0.5, (before, after))
        layers += [weights.astype(np.float32), np.zeros((1, after), np.float32)]
    means, squares = ([np.zeros_like(layer) for layer in layers] for _ in range(2))
    for step in range(STEPS):
        rows = random.integers(len(inputs), size=BATCH)
        rate = LEARNING_RATE * min(1, (step + 1) / WARM_UP) * (1 - step / STEPS)
        gradients = _gradients(layers, inputs[rows], targets[rows])
        for layer, mean, square, gradient in zip(layers, means, squares, gradients, strict=True):
            mean += (1 - _MOMENTUM) * (gradient - mean)
            square += (1 - _SQUARE_MOMENTUM) * (gradient**2 - square)
            layer -= rate * (mean / (np.sqrt(square) + 1e-8) + WEIGHT_DECAY * layer)
    return layers


def _gradients(layers: list[np.ndarray], inputs: np.ndarray, targets: np.ndarray) -> list[np.ndarray]:
    """Of the mean negative log-likelihood (Bishop, Pattern Recognition and Machine Learning, section 5.6)."""
    first_weights, first_biases, second_weights, second_biases, output_weights, output_biases = layers
    first = np.tanh(inputs @ first_weights + first_biases)
    second = np.tanh(first @ second_weights + second_biases)
    logits, means, log_stds = np.split(second @ output_weights + output_biases, 3, axis=1)
    stds = np.exp(log_stds)
    distances = (targets - means) / stds
    shares = _softmax(logits - distances**2 / 2 - log_stds)
    at_output = np.hstack((_softmax(logits) - shares, -shares * distances / stds, shares * (1 - distances**2)))
    at_output = at_output.clip(-_MOST_GRADIENT, _MOST_GRADIENT) / len(inputs)
    at_second = at_output @ output_weights.T * (1 - second**2)
    at_first = at_second @ second_weights.T * (1 - first**2)
    pairs = ((inputs, at_first), (first, at_second), (second, at_output))
    return [gradient for before, after in pairs for gradient in (before.T @ after, after.sum(axis=0))]


def _softmax(logits: np.ndarray) -> np.ndarray:
    weights = np.exp(np.maximum(logits - logits.max(axis=1, keepdims=True), -30))  # denormal numbers are slow
    return weights / weights.sum(axis=1, keepdims=True)
