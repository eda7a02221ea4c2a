"""One linear least-squares problem over a path and a few parameters, and its posterior.

Each row says that e - a . x - j . c is a unit normal, for changes x to the unknowns of the steps
and c to the parameters. With all rows stacked as e, A and J, the matrix N = A'A is banded, and the
path drops out by the Schur complement:

    S = N^-1 A'J,    K = J - A S,    information on c = K'K,    x = N^-1 A'e - S c.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.fitting.banded import BandedCholesky, covariances_between
from sensorsel_ros.fitting.likelihood import Likelihood
from sensorsel_ros.model.corrections import Corrections, Parameter


@dataclass(frozen=True, eq=False)
class Residuals:
    """R rows of one kind, each divided by its deviation. A row spans at most two steps."""

    errors: Array  # (R,), e
    columns: Array  # (R, w), the unknowns that each row touches
    slopes: Array  # (R, w), its entries of a
    log_deviations: float  # the sum, over the rows, of the logarithm of what each was divided by
    parameter_slopes: Array | None = None  # (R, p), j


def design_matrix(rows: Sequence[Residuals], unknowns: int) -> csr_array:
    """Return A, with the rows of each kind below those of the last."""
    slopes = []
    columns = []
    counts = [np.zeros(1, dtype=int)]  # of each row's entries; the first row starts at 0
    for part in rows:
        is_used = part.slopes != 0
        slopes.append(part.slopes[is_used])
        columns.append(part.columns[is_used])
        counts.append(is_used.sum(axis=1))
    starts = np.concatenate(counts).cumsum()
    entries = np.concatenate(slopes), np.concatenate(columns), starts
    return csr_array(entries, (len(starts) - 1, unknowns))


@dataclass(frozen=True, eq=False)
class ParameterPrior:
    """What is believed of p parameters before the fit."""

    parameters: list[Parameter]
    variances: Array  # (p,), of their errors; 0 keeps one at its mean
    means: Array | float = 0.0  # (p,)
    known: Likelihood | None = None  # from other data, over the same parameters
    fixed: Corrections = field(default_factory=dict)
    """Further corrections to the sensors, which stay as they are and of which nothing is asked."""


class LinearPosterior:
    """The solution of some rows, which were linearised at the parameters' `values` (p,).

    `further_gradient` gives the part (T b + p,) of the log likelihood's slope that is no square. It
    is passed the path's `blocks`. Raises LinAlgError if the rows leave an unknown open.
    """

    def __init__(
        self,
        rows: Sequence[Residuals],
        shape: tuple[int, int],
        prior: ParameterPrior,
        values: Array,
        further_gradient: Callable[[Array], Array],
    ) -> None:
        unknowns = shape[0] * shape[1]
        ends = np.cumsum([len(part.errors) for part in rows])
        self.spans = {
            part: slice(end - len(part.errors), end) for part, end in zip(rows, ends, strict=True)
        }
        self._leverages: dict[Residuals, Array] = {}
        self._design = design_matrix(rows, unknowns)  # A
        self._transposed = self._design.T.tocsr()
        self._factor = BandedCholesky(self._transposed @ self._design, shape[1])

        errors = np.concatenate([part.errors for part in rows])
        parameter_slopes = np.zeros((len(errors), len(values)))  # J
        for part, span in self.spans.items():
            if part.parameter_slopes is not None:
                parameter_slopes[span] = part.parameter_slopes
        sensitivity = self._factor.solve(self._transposed @ parameter_slopes)  # S
        self._projected = parameter_slopes - self._design @ sensitivity  # K

        gradient = further_gradient(self.blocks)
        information = self._projected.T @ self._projected
        slope = errors @ self._projected + gradient[unknowns:] - gradient[:unknowns] @ sensitivity
        self.likelihood = Likelihood(prior.parameters, information, slope + information @ values)
        self.values, self.covariance, parameter_cost = _parameter_posterior(self.likelihood, prior)

        change = self.values - values
        step = self._factor.solve(self._transposed @ errors + gradient[:unknowns])
        step -= sensitivity @ change
        self.step = step.reshape(shape)  # x
        self.sensitivity = -sensitivity.reshape(*shape, len(values))  # of x to the parameters
        self.errors = errors - self._design @ step - parameter_slopes @ change  # what is left

        normalisers = sum(part.log_deviations for part in rows) + self._factor.log_determinant / 2
        self.cost = float(self.errors @ self.errors / 2 + normalisers + parameter_cost)
        """Minus the log marginal likelihood of the rows, but for a constant."""

    @cached_property
    def blocks(self) -> Array:
        """The covariances of each step with itself and the next, given the parameters."""
        return self._factor.inverse_blocks()

    @cached_property
    def leverages(self) -> Array:
        """Those of all rows, (R,)."""
        return np.concatenate([self.leverages_of(part) for part in self.spans])

    def leverages_of(self, rows: Residuals) -> Array:
        """Return the posterior variance of what each row predicts, in units of the row's own."""
        if rows not in self._leverages:
            projected = self._projected[self.spans[rows]]
            of_parameters = ((projected @ self.covariance) * projected).sum(axis=1)
            self._leverages[rows] = self._path_covariances(rows, rows) + of_parameters
        return self._leverages[rows]

    def influences_of(self, rows: Residuals) -> Array:
        """Return their rows of K, (R, p): the slopes of the likelihood's vector in their errors."""
        return self._projected[self.spans[rows]]

    def covariances_with(self, rows: Residuals, other: Residuals) -> Array:
        """Return the covariance (R,) of what each row predicts with what another's slopes do."""
        sensitivity = self.sensitivity.reshape(self.step.size, -1)
        other_projected = design_matrix([other], self.step.size) @ sensitivity
        projected = self._projected[self.spans[rows]]
        of_parameters = ((projected @ self.covariance) * other_projected).sum(axis=1)
        return self._path_covariances(rows, other) + of_parameters

    def unexplained_products(self, vectors: Array) -> Array:
        """Return Y' M Y for columns Y (R, K). M takes off what path and parameters can explain."""
        left = vectors - self._design @ self._factor.solve(self._transposed @ vectors)
        of_parameters = self._projected.T @ left
        return left.T @ left - of_parameters.T @ self.covariance @ of_parameters

    def given_the_past(self) -> tuple[Array, Array]:
        """Return how each step's mean differs without the later steps, (T, b), and its covariance.

        Elimination in order of time is an information filter. Its pivot for a step holds all the
        past, and the rows B that reach on to the next step. Without those, whose errors are r,

            P = (pivot - B'B)^-1,    mean - smoothed mean = -P B' r.
        """
        count, size = self.step.shape
        entries = self._design.tocoo()
        steps = entries.col // size
        last_steps = np.zeros(entries.shape[0], dtype=int)
        np.maximum.at(last_steps, entries.row, steps)
        is_earlier = steps < last_steps[entries.row]
        places = entries.row[is_earlier], entries.col[is_earlier]
        onward = csr_array((entries.data[is_earlier], places), entries.shape)  # B

        products = (onward.T @ onward).tocoo()
        information = self._factor.pivot_blocks()
        information[products.row // size, products.row % size, products.col % size] -= products.data
        covariances = np.linalg.inv(information)
        pulls = (onward.T @ self.errors).reshape(count, size, 1)
        return -(covariances @ pulls)[..., 0], covariances

    def _path_covariances(self, rows: Residuals, other: Residuals) -> Array:
        """Return a' N^-1 b for each pair of a row a and another b, (R,)."""
        total = np.zeros(len(rows.errors))
        if not total.size:
            return total
        used = np.flatnonzero(other.slopes.any(axis=0))
        other_columns = other.columns[:, used]
        other_slopes = other.slopes[:, used]
        for place in np.flatnonzero(rows.slopes.any(axis=0)):
            entries = covariances_between(self.blocks, rows.columns[:, place, None], other_columns)
            total += rows.slopes[:, place] * np.einsum("rw,rw->r", entries, other_slopes)
        return total


def _parameter_posterior(
    likelihood: Likelihood, prior: ParameterPrior
) -> tuple[Array, Array, float]:
    """Return the mean (p,) and the covariance, and what the prior adds to the marginal cost."""
    if not prior.parameters:
        return np.zeros(0), np.zeros((0, 0)), 0.0
    means = prior.means + np.zeros(len(prior.variances))
    known = prior.known or Likelihood().over(prior.parameters)

    def about_means(data: Likelihood) -> Likelihood:
        return Likelihood(data.parameters, data.information, data.vector - data.information @ means)

    before = about_means(known)
    after = about_means(known + likelihood)
    shift, covariance = after.posterior(prior.variances)

    # The log of prior density over posterior density, at the posterior's mean.
    deviations = np.sqrt(prior.variances)
    units = np.eye(len(means))
    outer = np.outer(deviations, deviations)
    prior_precision = units + outer * before.information
    moved = shift - before.posterior(prior.variances)[0]
    moved = np.divide(moved, deviations, out=np.zeros(len(means)), where=deviations > 0)
    log_narrowing = (
        np.linalg.slogdet(units + outer * after.information)[1]
        - np.linalg.slogdet(prior_precision)[1]
    )
    return means + shift, covariance, float(moved @ prior_precision @ moved + log_narrowing) / 2
