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


def learn(
    estimate: FloatArray, gradient: FloatArray, surprise: FloatArray, noise: FloatArray, error: float
) -> None:
    """Take in a measurement that exceeds its prediction by `surprise`, and has the variance `noise`.

    This is an extended Kalman filter. What its linearisation leaves out counts as further noise. No factor is
    further than three times the prior's `error` from 1, so neither is an estimate.
    """
    mean, covariance = estimate[:, 0], estimate[:, 1:]
    moves = np.einsum("nij,jn->ni", covariance, gradient)
    total = variance(estimate, gradient) * (1 + np.einsum("nii->n", covariance)) + noise
    mean += moves * (surprise / total)[:, None]
    np.clip(mean, -3 * error, 3 * error, out=mean)
    covariance -= moves[:, :, None] * moves[:, None, :] / total[:, None, None]


# What is known of a state that is read with noise is an array (devices, 3): the errors of the last reading
# and of a Kalman filter's estimate, and the variance of the latter. Only state + error is ever used.
READING, FILTERED, SPREAD = range(3)


def read_again(
    errors: FloatArray,
    kept: FloatArray,
    drift: FloatArray,
    doubt: FloatArray,
    noise: FloatArray,
    variance: float,
) -> None:
    """Go on by a period, in which the share `kept` of an error stays, and take a reading with this `noise`.

    The model has overestimated the state's change by `drift`, of which it knows only the variance, `doubt`.
    """
    before = kept**2 * errors[:, SPREAD] + doubt
    gain = before / (before + variance)
    errors[:, FILTERED] = (1 - gain) * (kept * errors[:, FILTERED] + drift) + gain * noise
    errors[:, READING], errors[:, SPREAD] = noise, (1 - gain) * before


def imagined_state(
    state: FloatArray, errors: FloatArray, normals: FloatArray, limits: tuple[float, float]
) -> FloatArray:
    """Return a state that is drawn from the estimate. `errors` changes so that the readings stay the same."""
    drawn = np.clip(state + errors[:, FILTERED] + np.sqrt(errors[:, SPREAD]) * normals, *limits)
    errors[:, :SPREAD] -= (drawn - state)[:, None]
    return drawn


# What is known of a limit on power is an array (devices, 2), as factors on the rating: the most that the
# device has drawn, and 1 once it has drawn less than it was asked to, so that this is its limit.


def note_power(shown: FloatArray, devices: Indices, drawn: FloatArray, held_back: BoolArray) -> None:
    np.maximum.at(shown[:, 0], devices, drawn)
    shown[devices[held_back], 1] = 1.0


def power_factor(shown: FloatArray, assumed: FloatArray | float = 1.0) -> FloatArray:
    """Return the limit where it is known, and elsewhere the assumed one, unless more has been drawn."""
    return np.where(shown[:, 1] > 0, shown[:, 0], np.maximum(assumed, shown[:, 0]))
