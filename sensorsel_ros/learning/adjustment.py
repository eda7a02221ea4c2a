"""Fit paths and figures together: a surveyor's least-squares adjustment, made robust.

In a stretch the path is x = mean + S u, with u ~ N(0, I). About a guess, its v values read

    y = B u + J t + e,    B = H S,    Cov(e) = N,

where t is the change in the figures. N holds drift, shared noise and each value's Gaussian site.
With M = I + B' N^-1 B and W = N^-1 - N^-1 B M^-1 B' N^-1, the path drops out, and leaves the
information J' W J and the vector J' W y on the figures. Those add up over stretches. Each round
solves for t, then for the paths, and linearises again about the result: Gauss-Newton.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from sensorsel_ros.common.arrays import Array, transpose
from sensorsel_ros.learning.evidence import Evidence
from sensorsel_ros.learning.figures import figures_seen, prior_variances
from sensorsel_ros.learning.sites import Sites, damped, matched
from sensorsel_ros.learning.stretch import Heard, Stretch, Values
from sensorsel_ros.model.corrections import Corrections, Parameter
from sensorsel_ros.model.motion import NANOSECONDS

_PLACE_SHARE = 0.2
"""Of a sensor's noise is taken to belong to the place, and so to last through a stretch.

Real errors do, whatever the scenario says. Without it, every such error would pass for a bias.
"""

_VAGUE = 4.0  # times the first guess's variance, as the readings that follow went into that guess
_SETTLED = 0.1  # deviations of the noise; once a round moves the values less, it is the last
_HELD = 1e-9  # of its variance is left to a figure that is to stay as given
_SURVEYED = 3e-4  # of the distance to the sensors, is the error of a position that is known


class PathFit:
    """One stretch's path, which each round improves.

    The `free` figures may be anything. If the noise `is_fitted`, no further error is allowed for.
    """

    def __init__(
        self, stretch: Stretch, free: Collection[Parameter] = (), *, is_fitted: bool = False
    ) -> None:
        self._is_fitted = is_fitted
        self.stretch, self.free, network = stretch, free, stretch.network
        self.figures = figures_seen(network, stretch.sensors, stretch.target or None)
        self._places = places = list(network.motion.position)
        self.path = np.array([step.mean for step in stretch.steps])  # (T, n)
        covariances = np.array([step.covariance for step in stretch.steps])
        self.doubts = covariances[:, places][..., places]  # (T, dims, dims), given the figures
        sensors = network.positions[list(stretch.sensors), : len(places)]
        sensors = sensors[np.isfinite(sensors).all(axis=1)]
        self._centre = sensors.mean(axis=0) if len(sensors) else self.path[0, places]
        apart = self.path[:, None, places] - (sensors if len(sensors) else self._centre)
        self._reach = (apart**2).mean(axis=(1, 2)) + np.einsum("tii->t", self.doubts) / len(places)
        variances = _VAGUE * np.diag(covariances[0]) + self.path[0] ** 2
        variances[places] = 100 * self._reach[0]
        self._mean, self._root = stretch.prior(self.path[0], variances)
        self._lasting: Array | None = None
        self._surveyed = self._survey()

    def _survey(self) -> tuple[Array, Array]:
        """Return what is known of the path without readings, as M and B' N^-1 y.

        Beside surveyed positions, both its ends are near the sensors. Otherwise a loud tag far
        away would explain flat signal strengths as well as the real one does.
        """
        steps, size = self.stretch.steps, self._mean.size
        exact = _SURVEYED**2 * self._reach.mean()
        known = {row: (self._centre, self._reach[row]) for row in (0, len(steps) - 1)}
        known |= {n: (one.truth, exact) for n, one in enumerate(steps) if one.truth is not None}
        rows, (points, variances) = list(known), map(np.array, zip(*known.values(), strict=True))
        deviations = np.sqrt(variances)[:, None]
        design = (self._root[rows][:, self._places] / deviations[..., None]).reshape(-1, size)
        apart = (points - self._mean[rows][:, self._places]) / deviations
        return np.eye(size) + design.T @ design, design.T @ apart.ravel()

    def linearise(self, corrections: Corrections) -> Evidence:
        """Return what the stretch says of a change in the corrections, whatever its path."""
        values = self.stretch.linearised(self.path, self.doubts, corrections, self.figures)
        if self._lasting is None:
            self._lasting = _lasting_errors(self.stretch, values, self._is_fitted)
            self.sites = self._first_sites(values, np.diag(self._lasting))
        design = (values.jacobians[:, None] @ self._root[values.rows])[:, 0]  # B
        moved = (values.jacobians * (self.path - self._mean)[values.rows]).sum(axis=1)
        whiten = _inverse_root(self._lasting + np.diag(self.sites.variances))
        white = whiten @ design
        self._spread = _inverse_root(self._surveyed[0] + white.T @ white)  # C, with C'C = M^-1
        self._explained = (self._spread @ white.T) @ whiten  # C B' N^-1
        self._known = self._spread @ self._surveyed[1]
        self._weights = whiten.T @ whiten - self._explained.T @ self._explained  # W
        self.values, self._measured = values, values.residuals + moved - self.sites.means  # y
        self._pulls = self._weights @ self._measured - self._explained.T @ self._known
        self._weighted = self._weights @ values.slopes
        information = values.slopes.T @ self._weighted
        vector = values.slopes.T @ self._pulls
        if self._is_fitted:
            vector -= self._costs_of_scales(corrections, design)
        return Evidence(self.figures, information, vector)

    def _costs_of_scales(self, corrections: Corrections, design: Array) -> Array:
        """Return the slope (p,) of log det M / 2: a scale's values' leverages, over its gain.

        Without it, a larger scale fits better with a smaller and calmer path. With noise that is
        only guessed, it does more harm than that.
        """
        values, slopes = self.values, np.zeros(len(self.figures))
        leverages = ((design @ self._spread.T) * self._explained.T).sum(axis=1)
        quantities = self.stretch.network.catalogue.quantities[values.sensors, values.columns]
        for place, key in enumerate(self.figures):
            if key.kind == "scale":
                gain = 1 + corrections.get(key, 0.0)
                slopes[place] = leverages[quantities == key.quantity].sum() / gain
        return slopes

    def _first_sites(self, values: Values, lasting: Array) -> Sites:
        """Judge the values by the first guess, and by how wrong the figures may be."""
        network, slopes = self.stretch.network, values.jacobians[:, self._places]
        cavities = _VAGUE * np.einsum("vi,vij,vj->v", slopes, self.doubts[values.rows], slopes)
        cavities += lasting + values.slopes**2 @ prior_variances(network, self.figures, self.free)
        return matched(network.catalogue.shapes, values, values.residuals, cavities)

    def follow(self, change: Array, covariance: Array) -> float:
        """Move the path and the sites, given t (p,) and its covariance.

        Returns how far the values moved, in deviations of their errors.
        """
        values, old = self.values, self.sites
        units = self._explained @ (self._measured - values.slopes @ change) + self._known
        self.root = self._root @ self._spread.T  # (T, n, T n), of the path given the figures
        path, self._units = self._mean + self.root @ units, units
        moved = (values.jacobians * (path - self.path)[values.rows]).sum(axis=1)
        own = self.root[:, self._places]
        self.path, self.doubts = path, own @ transpose(own)
        self._sensitivity = -own @ (self._explained @ values.slopes)  # (T, dims, p)

        # Leaving a value out predicts it with the variance 1 / W_ii, once t is left open too.
        diagonal = np.diag(self._weights) - ((self._weighted @ covariance) * self._weighted).sum(1)
        diagonal = np.maximum(diagonal, 1e-9 / old.variances)
        errors = (self._pulls - self._weighted @ change) / diagonal + old.means
        cavities = np.maximum(1 / diagonal - old.variances, 0.0)
        new = matched(self.stretch.network.catalogue.shapes, values, errors, cavities)
        self.sites, self.errors, self.cavities = damped(old, new), errors, cavities
        moved = np.abs(moved) + np.abs(values.slopes @ change)
        return float(np.sqrt(np.mean(moved**2 / self.sites.variances)))

    @property
    def steps(self) -> list[Heard]:
        """The stretch's steps, with the path as their guess."""
        each = zip(self.stretch.steps, self.path, self.root @ transpose(self.root), strict=True)
        return [step._replace(mean=mean, covariance=own) for step, mean, own in each]

    def hidden(self, covariance: Array) -> float:
        """Return the variance on each axis that the figures' covariance (p, p) adds to the path."""
        return float(((self._sensitivity @ covariance) * self._sensitivity).sum(axis=2).mean())

    @property
    def liveliness(self) -> tuple[float, float]:
        """The squares of the fitted process noise, and their number that the values determine.

        Their ratio is the factor on q that makes the readings likelier (MacKay, 1992).
        """
        spread = self._spread[:, self.path.shape[1] :]
        shown, left = ((self._units @ spread) ** 2).sum(), (spread**2).sum()
        return float(shown), float(spread.shape[1] - left)

    @property
    def misfit(self) -> float:
        """How many times the stated noise the values show, if more, when left out one by one."""
        sites = self.sites
        squares = (self.errors - sites.means) ** 2 / (self.cavities + sites.variances)
        return max(float(np.average(squares, weights=1 - sites.outliers + 1e-9)), 1.0)


def _inverse_root(matrix: Array) -> Array:
    """Return C, with C' C the inverse of a positive definite matrix."""
    return lapack.dtrtri(np.linalg.cholesky(matrix), lower=1)[0]


def _lasting_errors(stretch: Stretch, values: Values, is_fitted: bool) -> Array:
    """Return the covariance (v, v) of drift, of the place's errors, and of shared noise."""
    network, sensors, columns = stretch.network, values.sensors, values.columns
    catalogue, seconds = network.catalogue, (stretch.stamps - stretch.stamps[0]) / NANOSECONDS
    drifts, memory = values.drifts, catalogue.drift_time[sensors]
    times, span = seconds[values.rows], seconds[-1] + network.motion.dt
    # A drift outlasts a short stretch. With this constant, stretches add up as if independent.
    outlasting = 4 * memory**2 / (span * (span + 2 * memory))
    constant = np.sqrt(_PLACE_SHARE * values.noise + drifts**2 * outlasting) * (not is_fitted)
    own = np.outer(drifts, drifts) * np.exp(-np.abs(times[:, None] - times) / memory)
    own += np.outer(constant, constant)
    is_same = (sensors[:, None] == sensors) & (columns[:, None] == columns)
    shared = network.split[1][sensors, columns]
    return own * is_same + (shared @ shared.T) * (values.rows[:, None] == values.rows)


@dataclass(frozen=True, eq=False)
class Adjustment:
    """The figures of some stretches, under the prior of a rough scenario."""

    evidence: Evidence
    corrections: dict[Parameter, float]
    covariance: Array  # (p, p)
    surprise: float  # minus the log of their prior density, from its peak

    def covariance_of(self, figures: Sequence[Parameter]) -> Array:
        index = {key: place for place, key in enumerate(self.evidence.figures)}
        places = [index[key] for key in figures]
        return self.covariance[np.ix_(places, places)]


def adjust(
    fits: Sequence[PathFit],
    start: Corrections,
    rounds: int,
    known: Evidence | None = None,
    held: Collection[Parameter] = (),
) -> Adjustment:
    """Improve the paths, and fit the figures that they see, but for those `held`.

    What is `known` already counts, and is no part of the evidence that is returned.
    """
    figures = list(dict.fromkeys(key for fit in fits for key in fit.figures))
    index = {key: place for place, key in enumerate(figures)}
    places = [np.array([index[key] for key in fit.figures], dtype=int) for fit in fits]
    known = (known or Evidence()).over(figures)
    rough = prior_variances(fits[0].stretch.network, figures, fits[0].free)
    # An offset has heavy tails, and so has a bias that was found to be large before.
    now = np.array([start.get(key, 0.0) for key in figures])
    rough = np.maximum(rough, np.array([key.is_added for key in figures]) * now**2)
    rough[[key in held for key in figures]] *= _HELD
    is_open = np.array([key.kind == "offset" and key not in held for key in figures])
    corrections = {**dict.fromkeys(figures, 0.0), **start}
    for done in range(rounds):
        now = np.array([corrections[key] for key in figures])
        prior = known.information + np.diag(1 / np.maximum(rough, is_open * now**2))
        information, vector = np.zeros(prior.shape), np.zeros(len(prior))
        for fit, own in zip(fits, places, strict=True):
            evidence = fit.linearise(corrections)
            information[np.ix_(own, own)] += evidence.information
            vector[own] += evidence.vector
        covariance = np.linalg.inv(information + prior)
        change = covariance @ (vector + known.vector - prior @ now)
        corrections.update(zip(figures, (now + change).tolist(), strict=True))
        moves = [
            fit.follow(change[own], covariance[np.ix_(own, own)])
            for fit, own in zip(fits, places, strict=True)
        ]
        if done and np.mean(moves) < _SETTLED:
            break
    evidence = Evidence(figures, information, vector + information @ now)
    apart = now + change - np.linalg.solve(prior, known.vector)
    return Adjustment(evidence, corrections, covariance, float(apart @ prior @ apart / 2))
