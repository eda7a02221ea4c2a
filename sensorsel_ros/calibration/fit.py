"""Fit the path, parameters and noise variances of some walks, and select the corrections to keep.

A correction is added to the scenario's value, so 0 means "as given". Each parameter has a
spike-and-slab prior: a spike at 0, and a Gaussian slab in case the given value is wrong.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sensorsel_ros.calibration.walks import MIN_READINGS, Walk
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.fitting.least_squares import ParameterPrior
from sensorsel_ros.fitting.likelihood import Likelihood, selected_variances
from sensorsel_ros.fitting.local_errors import likelihood_with_local_errors
from sensorsel_ros.fitting.measurements import Linearised
from sensorsel_ros.fitting.parameters import KINDS, learnable, prior_variances
from sensorsel_ros.fitting.problem import Problem
from sensorsel_ros.fitting.residuals import Errors, linearised_at, shared_errors, solution_residuals
from sensorsel_ros.fitting.site import NOISE, Corrected, has_collapsed
from sensorsel_ros.fitting.solver import Solution, solve
from sensorsel_ros.fitting.variance_fit import VarianceFit
from sensorsel_ros.fitting.variances import Variances
from sensorsel_ros.model.corrections import Corrections, Parameter, corrected
from sensorsel_ros.model.effects.noise_floor import NoiseFloor
from sensorsel_ros.scenario.scenario import Scenario

UNOBSERVED_RATIO = 0.5
"""A parameter is unobserved if its posterior deviation is over this share of its prior one."""

_SOLVER_ROUNDS = 20  # A sensor's variance that starts far off takes a dozen.
# The prior variance of one sensor's scale, over that of the common scale. Units of one make differ
# less from each other than from the nominal value.
_SENSOR_SCALE_SHARE = 0.25
# In metres. Over such a change of height, a range of a metre or more is linear to within 5 mm.
_MAX_LINEAR_HEIGHT = 0.1
# The prior variance of a bias in noise variances, for quantities that have no entry in `KINDS`.
_DEFAULT_BIAS_FACTOR = 4.0
_MISFIT_QUANTILE = 0.95  # Larger errors are clipped to it, so that outliers do not decide a misfit.


@dataclass(frozen=True, eq=False)
class FitSetup:
    """The input of a fit: a single-target scenario, its walks, and the parameters to fit."""

    scenario: Scenario
    walks: Sequence[Walk]  # each with readings and a path
    target_corrections: Mapping[str, Corrections]  # each labelled target's given offset and height
    path_is_truth: bool
    start: Corrections = field(default_factory=dict)  # the solver's initial values
    free: Mapping[Parameter, float] = field(default_factory=dict)
    """Parameters that are always corrected, so have no spike at 0, and their prior variances."""
    fits_scales: bool = True

    @cached_property
    def problem(self) -> Problem:
        network = self.scenario.network
        networks = {
            walk.target: corrected(network, self.target_corrections.get(walk.target, {}))
            for walk in self.walks
        }
        return Problem(self.scenario, [walk.segment(networks[walk.target]) for walk in self.walks])

    @cached_property
    def reading_counts(self) -> Array:
        """Each sensor's number of readings, (L,)."""
        sensors = np.concatenate([walk.sensors for walk in self.walks])
        return np.bincount(sensors, minlength=len(self.scenario.catalogue))

    @cached_property
    def fitted_sensors(self) -> list[int]:
        """The sensors that have enough readings to be fitted."""
        return np.flatnonzero(self.reading_counts >= MIN_READINGS).tolist()

    @property
    def has_blocked_paths(self) -> bool:
        return bool(self.scenario.catalogue.shapes.is_blocked[self.fitted_sensors].any())

    @property
    def has_free_positions(self) -> bool:
        return any(parameter.kind == "position" for parameter in self.free)

    @cached_property
    def slab_variances(self) -> dict[Parameter, float]:
        """The parameters that may prove wrong, and their prior variances if they do."""
        network = self.scenario.network
        catalogue = network.catalogue
        parameters = self._learnable_parameters()
        slabs = dict(zip(parameters, prior_variances(network, parameters).tolist(), strict=True))
        for index in self.fitted_sensors:
            sensor = catalogue.sensors[index]
            for column, quantity in enumerate(catalogue.quantities[index, : sensor.size].tolist()):
                if ("bias", quantity) not in KINDS:
                    independent_noise = network.split[0][index, column, column]
                    noise = max(sensor.noise[column, column], independent_noise)
                    slabs[Parameter("bias", quantity, index)] = _DEFAULT_BIAS_FACTOR * noise
                common_scale = slabs.get(Parameter("scale", quantity))
                if common_scale and self.path_is_truth and NoiseFloor not in sensor.effects:
                    slabs[Parameter("scale", quantity, index)] = _SENSOR_SCALE_SHARE * common_scale
        # A slab is widened to its initial value, so that a known large error is not shrunk.
        return {
            parameter: max(variance, self.start.get(parameter, 0.0) ** 2)
            for parameter, variance in slabs.items()
            if parameter not in self.free and (self.fits_scales or parameter.kind != "scale")
        }

    def _learnable_parameters(self) -> list[Parameter]:
        """Return the standard parameters of the fitted sensors and of the targets."""
        network = self.scenario.network
        parameters: list[Parameter] = []
        for target in dict.fromkeys(walk.target or None for walk in self.walks):
            parameters += learnable(network, self.fitted_sensors, target, offline=True)

        # With truth, `shapes.py` fits the biases of blocked ranges and of radios with noise floors.
        shaped_quantities = set()
        if self.path_is_truth:
            for index in self.fitted_sensors:
                sensor = network.catalogue.sensors[index]
                if sensor.shape.blocked.excess or NoiseFloor in sensor.effects:
                    shaped_quantities.add(sensor.value_names[0])
        return [
            parameter
            for parameter in dict.fromkeys(parameters)
            if parameter.quantity not in shaped_quantities or parameter.target is not None
        ]

    def prior(self, fixed: Collection[Parameter] = ()) -> ParameterPrior:
        """Return the Gaussian prior in which every parameter has its slab.

        `fixed` adds parameters of zero variance. They stay as given, but the solution's likelihood
        covers them, as it excludes the prior.
        """
        variances = dict.fromkeys(fixed, 0.0) | self.slab_variances | dict(self.free)
        return ParameterPrior(list(variances), np.array(list(variances.values())))

    def fit(self, warm_start: Solution | None = None, *, variances_from: Fit | None = None) -> Fit:
        """Fit the path, the parameters and the variances.

        The solver may continue from a `warm_start`, or take only its initial variances from
        another fit.
        """
        network = self.scenario.network
        variances = Variances.rough(network)
        components = [*NOISE, "process"]
        if network.joint_signals:
            components.append("shared")
        if warm_start:
            variances = replace(variances, process=warm_start.variances.process)
            warm_start = replace(warm_start, corrections={**self.start, **warm_start.corrections})
        variance_fit = VarianceFit(self.problem, variances, components, per_sensor=True)
        if variances_from:
            variance_fit.resume(variances_from.variance_fit)
        start = warm_start or self.start
        solution = solve(
            self.problem, self.prior(), variance_fit, start=start, rounds=_SOLVER_ROUNDS
        )
        if not self.path_is_truth and self.fits_scales and has_collapsed(solution):
            return replace(self, fits_scales=False).fit()
        return Fit(self, solution, variance_fit)

    def select_corrections(self, likelihood: Likelihood, *, corrects: bool) -> SiteCorrections:
        """Choose between spike and slab for each parameter, and return the resulting corrections.

        Unless it `corrects`, only the free parameters change. Those that stay as given are still
        as uncertain as the data leave them.
        """
        parameters = likelihood.parameters
        # Each of these arrays holds prior variances, (p,).
        free = np.array([self.free.get(key, 0.0) for key in parameters])
        slabs = np.array([self.slab_variances.get(key, 0.0) for key in parameters])
        # Sensors of one make share a scale, unless they have proved not to.
        is_sensor_scale = [key.kind == "scale" and key.sensor is not None for key in parameters]
        all_wrong = free + np.where(is_sensor_scale, 0.0, slabs)

        posterior_variances = np.diag(likelihood.posterior(all_wrong)[1])
        is_observed = posterior_variances <= UNOBSERVED_RATIO**2 * all_wrong
        # What a scale or a height explains no better than an offset does is taken for an offset.
        is_additive = np.array([key.is_added for key in parameters], dtype=bool)
        slabs = slabs * (is_observed | is_additive)
        selected = free
        if corrects:
            selected = free + selected_variances(likelihood.marginalised(free)[0], slabs)

        if self.path_is_truth:
            # Where one parameter of a quantity is wrong, nobody has calibrated its scale either.
            wrong_quantities = {
                key.quantity
                for key, variance in zip(parameters, selected - free, strict=True)
                if variance
            }
            is_suspect_scale = np.array(
                [key.kind == "scale" and key.quantity in wrong_quantities for key in parameters],
                dtype=bool,
            )
            selected = np.where(
                is_observed & is_suspect_scale, np.maximum(all_wrong, selected), selected
            )

        # Only the selected are corrected, but any may be wrong. So the mean squared error (p, p) of
        # the values is taken under the posterior in which all have their slabs.
        values, _ = likelihood.posterior(selected)
        mean, covariance = likelihood.posterior(np.maximum(all_wrong, selected))
        mean_squared_error = covariance + np.outer(mean - values, mean - values)
        return SiteCorrections(parameters, values, mean_squared_error, selected)


@dataclass(frozen=True, eq=False)
class SiteCorrections(Corrected):
    """The corrections that a calibration selected, and their uncertainty."""

    prior_variances: Array  # (p,), that gave the values; 0 for a parameter that stays as given

    @property
    def corrections(self) -> Corrections:
        """The corrections that are not zero."""
        pairs = zip(self.parameters, self.values.tolist(), strict=True)
        return {parameter: value for parameter, value in pairs if value}

    def fixed_prior(self) -> ParameterPrior:
        """Return a prior that holds every parameter at its selected value."""
        return ParameterPrior(self.parameters, np.zeros(len(self.values)), self.values)


@dataclass(frozen=True, eq=False)
class Fit:
    """The solution of a `FitSetup`, and measures of how well it explains the readings."""

    setup: FitSetup
    solution: Solution
    variance_fit: VarianceFit

    @cached_property
    def linearised(self) -> Linearised:
        return linearised_at(self.setup.problem, self.solution)

    @cached_property
    def errors(self) -> Errors:
        """The residuals of all v values, and their fitted variances."""
        return solution_residuals(self.setup.problem, self.solution, self.linearised)

    def misfit(self, sensors: Collection[int] | None = None, *, with_biases: bool = False) -> float:
        """Return a robust mean squared residual, in units of the scenario's noise variance.

        It is the square of the mean absolute residual, winsorised at `_MISFIT_QUANTILE`, over some
        `sensors` or all. `with_biases` counts each sensor's fitted bias as a part of its residuals.
        """
        problem = self.setup.problem
        values = problem.readings, problem.columns  # picks the v values out of an array (k, m)
        given_variances = np.einsum("kii->ki", self.linearised.noise) + self.linearised.drifts
        errors = self.errors.errors.copy()
        for parameter, bias in self.solution.corrections.items():
            if with_biases and parameter.kind == "bias":
                applies = parameter.covers(problem.network.catalogue, problem.measurements.sensors)
                errors += bias * applies[values]
        sizes = np.abs(errors) / np.sqrt(given_variances[values])
        if sensors is not None:
            sizes = sizes[np.isin(problem.sensors, list(sensors))]
        return float(np.minimum(sizes, np.quantile(sizes, _MISFIT_QUANTILE)).mean() ** 2)

    def unexplained_fraction(self) -> float:
        """Return the residuals' variance over the measured values' (1 - R^2), as a median.

        The median is over the channels, each of which is one value of one sensor.
        """
        problem = self.setup.problem
        measured = np.concatenate([walk.values for walk in self.setup.walks])
        measured = measured - shared_errors(problem, self.solution, self.linearised)
        values = measured[problem.readings, problem.columns]
        fractions = []
        for channel in np.unique(problem.channels):
            in_channel = problem.channels == channel
            total_variance = max(values[in_channel].var(), 1e-300)
            fractions.append(self.errors.errors[in_channel].var() / total_variance)
        return float(np.median(fractions))

    def with_selected_corrections(self, *, corrects: bool) -> tuple[Fit, SiteCorrections]:
        """Select the corrections to write. Returns the fit with only those, and the selection."""
        site = self._select(corrects=corrects)
        fit = self._fixed_at(site)
        if self._needs_relinearising(site):
            site = fit._select(corrects=corrects)
            fit = fit._fixed_at(site)
        return fit, site

    def _select(self, *, corrects: bool) -> SiteCorrections:
        likelihood = likelihood_with_local_errors(
            self.setup.problem, self.setup.prior(), self.solution
        )
        return self.setup.select_corrections(likelihood, corrects=corrects)

    def _needs_relinearising(self, site: SiteCorrections) -> bool:
        """Tell whether a selected height is so far from the fitted one that selection must repeat.

        A distance is not linear in a height, so the likelihood holds only near the fitted one.
        Selecting again needs a new path, which a fit with blocked paths does not get. It also
        needs a gradient in each free position, which a sensor level with the path lacks.
        """
        if self.setup.has_blocked_paths or self.setup.has_free_positions:
            return False
        return any(
            abs(fitted - site.corrections.get(parameter, 0.0)) > _MAX_LINEAR_HEIGHT
            for parameter, fitted in self.solution.corrections.items()
            if parameter.kind == "height"
        )

    def _fixed_at(self, site: SiteCorrections) -> Fit:
        """Return the fit with the parameters fixed at the selected values."""
        corrections = dict(zip(site.parameters, site.values.tolist(), strict=True))
        solution = replace(self.solution, corrections=corrections)
        # With blocked paths the fit has many optima, so the path that `noise.py` chose stays.
        if not self.setup.has_blocked_paths:
            prior = site.fixed_prior()
            solution = solve(self.setup.problem, prior, solution.variances, start=solution)
        return replace(self, solution=solution)

    def inlier_and_outlier_counts(self) -> dict[int, tuple[int, int]]:
        """Return, by fitted sensor, how many readings were used and how many were outliers."""
        problem = self.setup.problem
        counts = self.setup.reading_counts
        is_outlier_value = self.solution.weights.outliers > 0.5
        is_outlier = np.bincount(problem.readings, is_outlier_value) > 0
        outliers = np.bincount(problem.measurements.sensors, is_outlier, len(counts)).astype(int)
        return {
            sensor: (int(counts[sensor] - outliers[sensor]), int(outliers[sensor]))
            for sensor in self.setup.fitted_sensors
        }

    def walks(self) -> list[Walk]:
        """Return the walks with the fitted path, unless their path is the truth."""
        setup = self.setup
        if setup.path_is_truth:
            return list(setup.walks)
        paths = setup.problem.split(self.solution.path)
        covariances = setup.problem.split(self.solution.covariances)
        return [
            replace(walk, path=path, covariances=path_covariances)
            for walk, path, path_covariances in zip(setup.walks, paths, covariances, strict=True)
        ]

    def walks_without_target_corrections(self) -> list[Walk]:
        """Return `walks()`, with each target's given and fitted offset and height taken off."""
        network = self.setup.scenario.network
        walks = []
        for walk in self.walks():
            given = self.setup.target_corrections.get(walk.target, {})
            fitted = {
                parameter: value
                for parameter, value in self.solution.corrections.items()
                if parameter.target == walk.target
            }
            # The given parameters name no target and the fitted ones do, so both apply.
            walks.append(walk.without_target_corrections(network, {**given, **fitted}))
        return walks
