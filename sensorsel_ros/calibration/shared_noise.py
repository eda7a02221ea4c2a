"""Take out of the errors what the scenario says that sensors share in each step.

That is an emission's unknown time, or a `joint_noise` of a few signals. Left in, it would pass for
each sensor's own noise. With the loadings g and a step's signals u ~ N(0, power I), an error is

    e = bias + slope * distance + g . u + own noise.

The signals, the biases, the slope and the own variances are fitted in turn. What is left of an
error is then widened by 1 / sqrt(1 - leverage), as its step's signals have absorbed a part of it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sensorsel_ros.calibration.fitting import CLEAR
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.network import Network

_MOST_SIGNALS = 4  # With more, a `joint_noise` is checked pair by pair.
_ROUNDS = 40
_DEGREES = 5.0  # of Student's t, so that a wild value does not shift its step's signals
_ALONE = 0.9  # leverage; such an error says next to nothing of its sensor
_POWERS = np.geomspace(1e-8, 1e8, 65)  # times the given one
_LASTING = 10.0  # steps that count for one in the test, as shared errors are seldom white
_DOMINANT = 10.0  # times the own noise. Such a signal cancels, so too large a power does no harm.


class Errors(NamedTuple):
    """k errors of single values."""

    rows: Array  # each one's step
    values: Array  # which of all sensors' values it is of, counted as in an array (L, m)
    errors: Array
    distances: Array  # 0, unless it has a scale


def given_signals(network: Network) -> Array:
    """Return the loadings (L, m, r) of the scenario's `joint_noise`, or none if they are many."""
    loadings = (replace(network, sources=()) if network.sources else network).split[1]
    loadings = loadings[..., : loadings.shape[2] - bool(network.catalogue.speed)]
    few = min(_MOST_SIGNALS, max(loadings.any(axis=2).sum() // 3, 1))
    return loadings if loadings.shape[2] <= few else loadings[..., :0]


def without_signals(own: Errors, loadings: Array, *, is_free: bool) -> tuple[Array, float]:
    """Return the errors without signals of loadings (k, r), and the factor on their power.

    Errors that cannot be told from the signals are NaN. The factor is 1 unless the data refute
    that, and 0 if they show no such signals. With `is_free` they may be anything, untested.
    """
    fit = _Fit(own, loadings)
    fit.run(1.0, is_free)
    power = 1.0 if is_free else fit.likeliest_power()
    if not power:
        return own.errors, 0.0
    if power != 1:
        fit.run(power, is_free)
    left = fit.rest / np.sqrt(np.maximum(1 - fit.leverages, 1e-9))
    return np.where(fit.leverages < _ALONE, fit.means + left, np.nan), power


class _Fit:
    def __init__(self, own: Errors, loadings: Array) -> None:
        self._own, self._loadings = own, loadings
        self._steps = np.unique(own.rows, return_inverse=True)[1]
        self._owners = np.unique(own.values, return_inverse=True)[1]
        self.means = np.zeros(len(own.errors))
        self._weights = np.full(len(own.errors), 100 / max(own.errors.var(), 1e-12))

    def run(self, power: float, is_free: bool) -> None:
        own, loadings, owners = self._own, self._loadings, self._owners
        for _ in range(_ROUNDS):
            information, pulls = self._by_step()
            covariances = np.linalg.inv(information + np.eye(loadings.shape[1]) / power)
            signals = (covariances @ pulls[..., None])[..., 0]
            signals -= 0.0 if is_free else signals.mean(axis=0)  # What stays is a bias.
            left = own.errors - (loadings * signals[self._steps]).sum(axis=1)
            doubts = np.einsum("ki,kij,kj->k", loadings, covariances[self._steps], loadings)
            self.leverages = self._weights * doubts
            lever = own.distances - self._mean_of(own.distances)
            slope = (self._weights * lever) @ left / max(self._weights @ lever**2, 1e-12)
            self.means = self._mean_of(left) + slope * lever
            self.rest = left - self.means
            squares = self.rest**2 / np.maximum(1 - self.leverages, 0.05)
            # Each sensor's variance leans on that of all, or one that fits by luck would take over.
            usual = np.median(squares) + 1e-18
            capped = np.bincount(owners, np.minimum(squares, 25 * usual)) + 10 * usual
            variances = (capped / (np.bincount(owners) + 10))[owners]
            self._weights = (_DEGREES + 1) / (_DEGREES * variances + squares)

    def likeliest_power(self) -> float:
        information, pulls = self._by_step()
        sizes, axes = np.linalg.eigh(information)
        squares, sizes = (pulls[:, None] @ axes).ravel() ** 2, np.maximum(sizes.ravel(), 0.0)
        spreads = 1 + _POWERS[:, None] * sizes
        costs = (np.log(spreads) - _POWERS[:, None] * squares / spreads).sum(axis=1) / _LASTING
        best, given = int(costs.argmin()), len(_POWERS) // 2
        is_dominant = _POWERS[best] * np.median(self._weights * (self._loadings**2).sum(axis=1))
        if costs[given] - costs[best] < CLEAR**2 or (best < given and is_dominant > _DOMINANT):
            return 1.0
        return float(_POWERS[best]) if costs[best] < -(CLEAR**2) else 0.0

    def _by_step(self) -> tuple[Array, Array]:
        """Return each step's information on its signals, (T, r, r), and their vector, (T, r)."""
        weighted, size = self._weights[:, None] * self._loadings, self._loadings.shape[1]
        columns = np.column_stack([self._loadings, self._own.errors - self.means])
        sums = np.zeros((self._steps.max() + 1, size, size + 1))
        np.add.at(sums, self._steps, weighted[:, :, None] * columns[:, None])
        return sums[..., :-1], sums[..., -1]

    def _mean_of(self, values: Array) -> Array:
        """Return for each error the weighted mean of its sensor's values."""
        sums = np.bincount(self._owners, self._weights * values)
        return (sums / np.bincount(self._owners, self._weights))[self._owners]
