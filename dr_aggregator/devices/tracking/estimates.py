"""What a device's meters have shown of the factors by which its true parameters differ from the model's."""

from collections.abc import Sequence

import numpy as np

from dr_aggregator.flexibility.arrays import BoolArray, FloatArray, Indices

# An estimate of K factors is an array (devices, K + 1, K): their logarithms' mean, then their covariance.


def prior(devices: int, deviations: Sequence[float]) -> FloatArray:
    return np.tile(np.vstack([np.zeros(len(deviations)), np.diag(np.square(deviations))]), (devices, 1, 1))


def factors(estimate: FloatArray) -> FloatArray:
    """Return the likeliest, (K, devices)."""
    return np.exp(estimate[:, 0].T)


def sampled(estimate: FloatArray, normals: FloatArray) -> FloatArray:
    """Return factors, (K, devices), that are drawn from the estimate by these standard normal values."""
    root = np.linalg.cholesky(estimate[:, 1:] + 1e-12 * np.eye(len(normals)))
    return np.exp(estimate[:, 0].T + np.einsum("nij,jn->in", root, normals))


def variance(estimate: FloatArray, gradient: FloatArray) -> FloatArray:
    """Return that of a quantity with this gradient in the logarithms, (K, devices)."""
    return np.maximum((np.einsum("nij,jn->in", estimate[:, 1:], gradient) * gradient).sum(axis=0), 0.0)


def learn(estimate: FloatArray, gradient: FloatArray, surprise: FloatArray, noise: FloatArray) -> None:
    """Take in a measurement that exceeds its prediction by `surprise`, and has the variance `noise`.

    This is an extended Kalman filter. What its linearisation leaves out counts as further noise.
    """
    mean, covariance = estimate[:, 0], estimate[:, 1:]
    moves = np.einsum("nij,jn->ni", covariance, gradient)
    total = variance(estimate, gradient) * (1 + np.einsum("nii->n", covariance)) + noise
    mean += moves * (surprise / total)[:, None]
    covariance -= moves[:, :, None] * moves[:, None, :] / total[:, None, None]


# What is known of a limit on power is an array (devices, 2), as factors on the rating: the most that the
# device has drawn, and 1 once it has drawn less than it was asked to, so that this is its limit.


def note_power(shown: FloatArray, devices: Indices, drawn: FloatArray, held_back: BoolArray) -> None:
    np.maximum.at(shown[:, 0], devices, drawn)
    shown[devices[held_back], 1] = 1.0


def power_factor(shown: FloatArray, assumed: FloatArray | float = 1.0) -> FloatArray:
    """Return the limit where it is known, and elsewhere the assumed one, unless more has been drawn."""
    return np.where(shown[:, 1] > 0, shown[:, 0], np.maximum(assumed, shown[:, 0]))
