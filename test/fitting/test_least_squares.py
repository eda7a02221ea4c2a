"""Private: the banded algebra and the marginal likelihood, against dense matrices."""

from itertools import product

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from sensorsel_ros.fitting.least_squares import (
    LinearPosterior,
    ParameterPrior,
    Residuals,
    design_matrix,
)
from sensorsel_ros.fitting.likelihood import LOG_ODDS, Likelihood, selected_variances
from sensorsel_ros.model.corrections import Parameter

STEPS, SIZE, ROWS_A_STEP = 7, 3, 5
UNKNOWNS = STEPS * SIZE
PARAMETERS = [Parameter("scale", name) for name in "abc"]
VARIANCES = np.array([0.5, 2.0, 0.1])


def random_rows(seed):
    """Rows that each span a step and the one before, and the last step of each."""
    random = np.random.default_rng(seed)
    steps = np.repeat(np.arange(STEPS), ROWS_A_STEP)
    current = SIZE * steps[:, None] + np.arange(SIZE)
    columns = np.hstack([np.where(steps[:, None] > 0, current - SIZE, current), current])
    slopes = random.normal(size=columns.shape)
    slopes[steps == 0, :SIZE] = 0.0
    of_parameters = random.normal(size=(len(steps), len(PARAMETERS)))
    return Residuals(random.normal(size=len(steps)), columns, slopes, 0.0, of_parameters), steps


def solved(rows, variances):
    prior = ParameterPrior(PARAMETERS, variances)
    gradient = np.zeros(UNKNOWNS + len(PARAMETERS))
    return LinearPosterior(
        [rows], (STEPS, SIZE), prior, np.zeros(len(PARAMETERS)), lambda _: gradient
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_posterior_equals_that_of_one_dense_inverse(seed):
    rows, _ = random_rows(seed)
    posterior = solved(rows, VARIANCES)

    design = np.hstack([design_matrix([rows], UNKNOWNS).toarray(), rows.parameter_slopes])
    precision = design.T @ design + np.diag(np.append(np.zeros(UNKNOWNS), 1 / VARIANCES))
    covariance = np.linalg.inv(precision)
    mean = covariance @ design.T @ rows.errors
    assert posterior.step.ravel() == pytest.approx(mean[:UNKNOWNS])
    assert posterior.values == pytest.approx(mean[UNKNOWNS:])
    assert posterior.covariance == pytest.approx(covariance[UNKNOWNS:, UNKNOWNS:])
    assert posterior.leverages == pytest.approx(np.diag(design @ covariance @ design.T))
    for step, slopes in enumerate(posterior.sensitivity):
        block = slice(SIZE * step, SIZE * (step + 1))
        whole = posterior.blocks[step, :, :SIZE] + slopes @ posterior.covariance @ slopes.T
        assert whole == pytest.approx(covariance[block, block])


def test_costs_differ_as_the_log_densities_of_the_errors_do():
    rows, _ = random_rows(0)
    of_path = design_matrix([rows], UNKNOWNS).toarray()
    differences = []
    for variances in (VARIANCES, 0 * VARIANCES, VARIANCES * [10, 0, 1]):
        covariance = np.eye(len(rows.errors)) + 1e7 * of_path @ of_path.T  # a flat prior, nearly
        covariance += rows.parameter_slopes * variances @ rows.parameter_slopes.T
        density = multivariate_normal(cov=covariance, allow_singular=True).logpdf(rows.errors)
        differences.append(solved(rows, variances).cost + density)
    assert np.ptp(differences) < 1e-4


def test_each_step_given_the_past_is_the_end_of_a_fit_that_stops_there():
    rows, steps = random_rows(1)
    posterior = solved(rows, 0 * VARIANCES)
    shifts, covariances = posterior.filtered_estimates()
    for step in range(STEPS):
        design = design_matrix([rows], UNKNOWNS).toarray()[steps <= step, : SIZE * (step + 1)]
        covariance = np.linalg.inv(design.T @ design)
        mean = covariance @ design.T @ rows.errors[steps <= step]
        assert posterior.step[step] + shifts[step] == pytest.approx(mean[-SIZE:])
        assert covariances[step] == pytest.approx(covariance[-SIZE:, -SIZE:])


@pytest.mark.parametrize("errors", [[0, 0, 0], [2, 0, 0], [0, -1.5, 1]])
def test_the_parameters_that_are_selected_are_the_likeliest_of_all_subsets(errors):
    random = np.random.default_rng(0)
    slopes = random.normal(size=(60, len(PARAMETERS)))
    values = slopes @ errors + random.normal(size=len(slopes))
    likelihood = Likelihood(PARAMETERS, slopes.T @ slopes, slopes.T @ values)

    def log_posterior(subset):
        covariance = np.eye(len(values)) + slopes * (VARIANCES * subset) @ slopes.T
        return multivariate_normal(cov=covariance).logpdf(values) - LOG_ODDS * sum(subset)

    likeliest = max(product([False, True], repeat=len(PARAMETERS)), key=log_posterior)
    assert tuple(selected_variances(likelihood, VARIANCES) > 0) == likeliest
    assert likeliest == tuple(np.not_equal(errors, 0))
