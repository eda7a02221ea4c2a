"""Solve one linear least-squares problem over a path and a few parameters.

Each row is a whitened factor: e - a . x - j . c is a unit normal, for changes x to the steps'
unknowns and c to the parameters. Stack the rows as e, A and J. The normal matrix N = A'A is banded,
and the Schur complement eliminates the path:

    S = N^-1 A'J,    K = J - A S,    information on c = K'K,    x = N^-1 A'e - S c.

In the shapes, there are R rows, T steps of b unknowns each, and p parameters.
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
    """R whitened rows of one kind of factor. A row spans at most two neighbouring steps."""

    errors: Array  # (R,), e
    columns: Array  # (R, w), the unknowns that each row touches
    slopes: Array  # (R, w), the nonzero entries of the Jacobian row a
    log_deviations: float  # the sum of the logs of the standard deviations that divided the rows
    parameter_slopes: Array | None = None  # (R, p), j


def design_matrix(rows: Sequence[Residuals], unknowns: int) -> csr_array:
    """Return the sparse Jacobian A, (R, unknowns), with the kinds of rows stacked in order."""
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
    """A Gaussian prior of p parameters, times any likelihood from other data."""

    parameters: list[Parameter]
    variances: Array  # (p,); 0 fixes a parameter at its mean
    means: Array | float = 0.0  # (p,)
    known: Likelihood | None = None  # from other data, over the same parameters
    fixed: Corrections = field(default_factory=dict)
    """Further corrections, which are applied to the sensors but not estimated."""


class LinearPosterior:
    """The Gaussian posterior of rows that were linearised at the parameter `values` (p,).

    `shape` is (T, b). `further_gradient` takes the path's `blocks`, and returns the gradient (T b +
    p,) of any terms of the log likelihood that are not squares. Raises LinAlgError if the rows
    leave an unknown undetermined. The results are:

    - `likelihood`: of the parameters, with the path marginalised.
    - `values` (p,) and `covariance` (p, p): the parameters' posterior.
    - `step` (T, b): the change x, and `sensitivity` (T, b, p): its derivative in the parameters.
    - `errors` (R,): the residuals after the step. `spans` gives each kind's slice of them.
    - `cost`: the negative log marginal likelihood, up to a constant.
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

        # Solve for the parameters first, and then substitute back for the path.
        gradient = further_gradient(self.blocks)
        information = self._projected.T @ self._projected
        slope = errors @ self._projected + gradient[unknowns:] - gradient[:unknowns] @ sensitivity
        self.likelihood = Likelihood(prior.parameters, information, slope + information @ values)
        self.values, self.covariance, parameter_cost = _parameter_posterior(self.likelihood, prior)

        change = self.values - values
        step = self._factor.solve(self._transposed @ errors + gradient[:unknowns])
        step -= sensitivity @ change
        self.step = step.reshape(shape)
        self.sensitivity = -sensitivity.reshape(*shape, len(values))
        self.errors = errors - self._design @ step - parameter_slopes @ change

        normalisers = sum(part.log_deviations for part in rows) + self._factor.log_determinant / 2
        self.cost = float(self.errors @ self.errors / 2 + normalisers + parameter_cost)

    @cached_property
    def blocks(self) -> Array:
        """Each step's covariance with itself and the next, given the parameters: (T, b, 2b)."""
        return self._factor.inverse_blocks()

    @cached_property
    def leverages(self) -> Array:
        """The leverage of every row, (R,): the diagonal of the hat matrix."""
        return np.concatenate([self.leverages_of(part) for part in self.spans])

    def leverages_of(self, rows: Residuals) -> Array:
        """Return the posterior variance (R,) of each row's prediction, over its noise variance."""
        if rows not in self._leverages:
            projected = self._projected[self.spans[rows]]
            of_parameters = ((projected @ self.covariance) * projected).sum(axis=1)
            self._leverages[rows] = self._path_covariances(rows, rows) + of_parameters
        return self._leverages[rows]

    def influences_of(self, rows: Residuals) -> Array:
        """Return their rows of K, (R, p): the derivatives of `likelihood.vector` in e."""
        return self._projected[self.spans[rows]]

    def covariances_with(self, rows: Residuals, partners: Residuals) -> Array:
        """Return the posterior covariance (R,) of each row's prediction with its partner's.

        The `partners` are as many rows, which do not depend on the parameters directly.
        """
        sensitivity = self.sensitivity.reshape(self.step.size, -1)
        partners_projected = design_matrix([partners], self.step.size) @ sensitivity
        projected = self._projected[self.spans[rows]]
        of_parameters = ((projected @ self.covariance) * partners_projected).sum(axis=1)
        return self._path_covariances(rows, partners) + of_parameters

    def unexplained_products(self, vectors: Array) -> Array:
        """Return Y' M Y for columns Y (R, K), where M is the identity minus the hat matrix."""
        unexplained = vectors - self._design @ self._factor.solve(self._transposed @ vectors)
        of_parameters = self._projected.T @ unexplained
        return unexplained.T @ unexplained - of_parameters.T @ self.covariance @ of_parameters

    def filtered_estimates(self) -> tuple[Array, Array]:
        """Return each step's filtered mean minus its smoothed one, (T, b), and filtered covariance.

        Elimination in order of time is an information filter. A step's pivot holds all the past,
        and also the rows B that reach the next step. Removing those, with residuals r, gives

            P = (pivot - B'B)^-1,    filtered mean - smoothed mean = -P B' r.
        """
        count, size = self.step.shape
        entries = self._design.tocoo()
        steps = entries.col // size
        last_steps = np.zeros(entries.shape[0], dtype=int)
        np.maximum.at(last_steps, entries.row, steps)
        is_earlier = steps < last_steps[entries.row]
        indices = entries.row[is_earlier], entries.col[is_earlier]
        onward = csr_array((entries.data[is_earlier], indices), entries.shape)  # B

        products = (onward.T @ onward).tocoo()
        information = self._factor.pivot_blocks()
        information[products.row // size, products.row % size, products.col % size] -= products.data
        covariances = np.linalg.inv(information)
        gradients = (onward.T @ self.errors).reshape(count, size, 1)
        return -(covariances @ gradients)[..., 0], covariances

    def _path_covariances(self, rows: Residuals, partners: Residuals) -> Array:
        """Return a' N^-1 b, (R,), for each row a and its partner b."""
        total = np.zeros(len(rows.errors))
        if not total.size:
            return total
        used = np.flatnonzero(partners.slopes.any(axis=0))
        partner_columns = partners.columns[:, used]
        partner_slopes = partners.slopes[:, used]
        for entry in np.flatnonzero(rows.slopes.any(axis=0)):
            entries = covariances_between(
                self.blocks, rows.columns[:, entry, None], partner_columns
            )
            total += rows.slopes[:, entry] * np.einsum("rw,rw->r", entries, partner_slopes)
        return total


def _parameter_posterior(
    likelihood: Likelihood, prior: ParameterPrior
) -> tuple[Array, Array, float]:
    """Return the posterior mean (p,) and covariance (p, p), and the prior's part of the cost."""
    if not prior.parameters:
        return np.zeros(0), np.zeros((0, 0)), 0.0
    means = prior.means + np.zeros(len(prior.variances))
    known = prior.known or Likelihood().over(prior.parameters)

    def about_means(data: Likelihood) -> Likelihood:
        return Likelihood(data.parameters, data.information, data.vector - data.information @ means)

    before = about_means(known)
    after = about_means(known + likelihood)
    shift, covariance = after.posterior(prior.variances)

    # The cost is log(posterior density / prior density) at the posterior mean. It is computed in
    # units of the prior's standard deviations, so that those may be 0.
    deviations = np.sqrt(prior.variances)
    identity = np.eye(len(means))
    outer = np.outer(deviations, deviations)
    prior_precision = identity + outer * before.information
    from_prior = shift - before.posterior(prior.variances)[0]
    whitened = np.divide(from_prior, deviations, out=np.zeros(len(means)), where=deviations > 0)
    log_determinant_ratio = (
        np.linalg.slogdet(identity + outer * after.information)[1]
        - np.linalg.slogdet(prior_precision)[1]
    )
    cost = float(whitened @ prior_precision @ whitened + log_determinant_ratio) / 2
    return means + shift, covariance, cost
