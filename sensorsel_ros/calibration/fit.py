"""Walks, a scenario and the parameters in question, as the solver takes them; and their fit.

A correction is added to what the scenario gives, so 0 means "as given". Each parameter has a
spike-and-slab prior: the spike is at 0, and the slab is its variance if it is wrong.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sensorsel_ros.calibration.walks import MIN_READINGS, Walk
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.fitting.least_squares import ParameterPrior
from sensorsel_ros.fitting.leftovers import Errors, errors_left, linearised_at, shared_errors
from sensorsel_ros.fitting.likelihood import Likelihood, selected_variances
from sensorsel_ros.fitting.measurements import Linearised
from sensorsel_ros.fitting.parameters import KINDS, learnable, prior_variances
from sensorsel_ros.fitting.place_errors import beyond_places
from sensorsel_ros.fitting.problem import Problem
from sensorsel_ros.fitting.site import NOISE, Corrected, has_collapsed
from sensorsel_ros.fitting.solver import Solution, solve
from sensorsel_ros.fitting.variance_fit import VarianceFit
from sensorsel_ros.fitting.variances import Variances
from sensorsel_ros.model.corrections import Corrections, Parameter, corrected
from sensorsel_ros.model.effects.noise_floor import NoiseFloor
from sensorsel_ros.scenario.scenario import Scenario

UNOBSERVED_RATIO = 0.5
"""The walks did not show a parameter if they leave it more than this share of its deviation."""

_ROUNDS = 20  # of the solver; a sensor's variance that is far off takes a dozen
_OWN_SCALE_SHARE = 0.25  # of the common scale's variance; units of one make differ by less
_LINEAR_HEIGHT = 0.1  # metres; over that, a range of a metre or more bends by under 5 mm
_LINEAR_BIAS = 4.0  # times the noise's variance, for a sensor of positions that has no usual bias


@dataclass(frozen=True, eq=False)
class FitSetup:
    """What is to be fitted. The scenario is that of one target."""

    scenario: Scenario
    walks: Sequence[Walk]  # each with readings and a path
    target_corrections: Mapping[str, Corrections]  # that the scenario gives each target
    path_is_truth: bool  # The path is the truth throughout.
    start: Corrections = field(default_factory=dict)
    free: Mapping[Parameter, float] = field(default_factory=dict)
    """Parameters that are fitted whether or not they prove wrong, and their prior variances."""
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
        return any(key.kind == "position" for key in self.free)

    @cached_property
    def slab_variances(self) -> dict[Parameter, float]:
        """The parameters that may prove wrong, and their prior variances if they do."""
        network = self.scenario.network
        catalogue = network.catalogue
        targets = dict.fromkeys(walk.target or None for walk in self.walks)
        usual = [
            key
            for name in targets
            for key in learnable(network, self.fitted_sensors, name, offline=True)
        ]
        usual = list(dict.fromkeys(usual))
        # Against the truth, the biases of blocked ranges and of radios with floors are fitted as a
        # part of their shape.
        sensors = (
            [catalogue.sensors[place] for place in self.fitted_sensors]
            if self.path_is_truth
            else []
        )
        shaped = {
            s.value_names[0] for s in sensors if s.shape.blocked.excess or NoiseFloor in s.effects
        }
        usual = [key for key in usual if key.quantity not in shaped or key.target is not None]
        slab_variances = dict(zip(usual, prior_variances(network, usual).tolist(), strict=True))
        for place in self.fitted_sensors:
            sensor = catalogue.sensors[place]
            for column, quantity in enumerate(catalogue.quantities[place, : sensor.size].tolist()):
                if ("bias", quantity) not in KINDS:
                    variance = max(
                        sensor.noise[column, column], network.split[0][place, column, column]
                    )
                    slab_variances[Parameter("bias", quantity, place)] = _LINEAR_BIAS * variance
                common = slab_variances.get(Parameter("scale", quantity))
                if common and self.path_is_truth and NoiseFloor not in sensor.effects:
                    slab_variances[Parameter("scale", quantity, place)] = _OWN_SCALE_SHARE * common
        # An error that is known to be larger than usual is not drawn back.
        return {
            key: max(variance, self.start.get(key, 0.0) ** 2)
            for key, variance in slab_variances.items()
            if key not in self.free and (self.fits_scales or key.kind != "scale")
        }

    def prior(self, held: Collection[Parameter] = ()) -> ParameterPrior:
        """Let every parameter be wrong.

        More may be `held` as given. The fit's likelihood leaves the prior out, so it covers them.
        """
        variances = dict.fromkeys(held, 0.0) | self.slab_variances | dict(self.free)
        return ParameterPrior(list(variances), np.array(list(variances.values())))

    def fit(self, earlier: Solution | None = None, *, like: Fit | None = None) -> Fit:
        """Fit the path, the parameters and the variances.

        It may go on from an `earlier` solution, or start only its variances `like` another fit's.
        """
        variances = Variances.rough(self.scenario.network)
        names = [*NOISE, "process", *["shared"] * bool(self.scenario.network.joint_signals)]
        if earlier:
            variances = replace(variances, process=earlier.variances.process)
        variance_fit = VarianceFit(self.problem, variances, names, per_sensor=True)
        if like:
            variance_fit.resume(like.variance_fit)
        if earlier:
            earlier = replace(earlier, corrections={**self.start, **earlier.corrections})
        solution = solve(
            self.problem, self.prior(), variance_fit, start=earlier or self.start, rounds=_ROUNDS
        )
        if not self.path_is_truth and self.fits_scales and has_collapsed(solution):
            return replace(self, fits_scales=False).fit()
        return Fit(self, solution, variance_fit)

    def shown(self, likelihood: Likelihood, *, corrects: bool) -> SiteCorrections:
        """Return the corrections that the data show. Unless it `corrects`, only the free are made.

        The others stay as given, and are as uncertain as the data leave them.
        """
        parameters = likelihood.parameters
        free = np.array([self.free.get(key, 0.0) for key in parameters])
        slab_variances = np.array([self.slab_variances.get(key, 0.0) for key in parameters])
        # Sensors of one make share a scale, unless they have proved not to.
        is_own_scale = [key.kind == "scale" and key.sensor is not None for key in parameters]
        rough = free + np.where(
            is_own_scale, 0.0, slab_variances
        )  # prior variances, if all may be wrong
        is_shown = np.diag(likelihood.posterior(rough)[1]) <= UNOBSERVED_RATIO**2 * rough
        # What a scale or a height explains no better than an offset does is taken for an offset.
        slab_variances = slab_variances * (
            is_shown | np.array([key.is_added for key in parameters], dtype=bool)
        )
        selected = free + corrects * selected_variances(
            likelihood.marginalised(free)[0], slab_variances
        )
        if self.path_is_truth:
            # Where one parameter of a quantity is wrong, nobody has calibrated its scale either.
            each = zip(parameters, selected - free, strict=True)
            wrong = {key.quantity for key, variance in each if variance}
            is_doubted = [key.kind == "scale" and key.quantity in wrong for key in parameters]
            selected = np.where(
                is_shown & np.array(is_doubted, dtype=bool), np.maximum(rough, selected), selected
            )
        # Only the selected are corrected, but any may be wrong. So the mean squared error (p, p) of
        # the values is taken under the posterior in which all are free.
        values, _ = likelihood.posterior(selected)
        mean, covariance = likelihood.posterior(np.maximum(rough, selected))
        errors = covariance + np.outer(mean - values, mean - values)
        return SiteCorrections(parameters, values, errors, selected)


@dataclass(frozen=True, eq=False)
class SiteCorrections(Corrected):
    """The parameters of a calibration."""

    prior_variances: Array  # (p,), the prior variances that gave the values; 0 keeps one as given

    @property
    def corrections(self) -> Corrections:
        each = zip(self.parameters, self.values.tolist(), strict=True)
        return {key: value for key, value in each if value}


@dataclass(frozen=True, eq=False)
class Fit:
    """A survey's solution."""

    setup: FitSetup
    solution: Solution
    variance_fit: VarianceFit

    @cached_property
    def linearised(self) -> Linearised:
        return linearised_at(self.setup.problem, self.solution)

    @cached_property
    def shared(self) -> Array:
        """What the signals that sensors share add to each reading, (k, m)."""
        return shared_errors(self.setup.problem, self.solution, self.linearised)

    @cached_property
    def errors(self) -> Errors:
        return errors_left(self.setup.problem, self.solution, self.linearised)

    def misfit(self, sensors: Collection[int] | None = None, *, with_biases: bool = False) -> float:
        """Return the typical squared error of all sensors' values or of some, in their given noise.

        It is the square of the mean error, in which outliers are cut down. The sensors' own fitted
        biases may count as errors too.
        """
        problem = self.setup.problem
        given = np.einsum("kii->ki", self.linearised.noise) + self.linearised.drifts
        errors = self.errors.errors.copy()
        for key, bias in self.solution.corrections.items():
            if with_biases and key.kind == "bias":
                is_covered = key.covers(problem.network.catalogue, problem.measurements.sensors)
                errors += bias * is_covered[problem.readings, problem.columns]
        sizes = np.abs(errors) / np.sqrt(given[problem.readings, problem.columns])
        if sensors is not None:
            sizes = sizes[np.isin(problem.sensors, list(sensors))]
        return float(np.minimum(sizes, np.quantile(sizes, 0.95)).mean() ** 2)

    def unexplained_fraction(self) -> float:
        """Return the share of the values' variation that is error, for the median sensor."""
        problem = self.setup.problem
        measured = np.concatenate([walk.values for walk in self.setup.walks]) - self.shared
        values = measured[problem.readings, problem.columns]
        each = (problem.channels == channel for channel in np.unique(problem.channels))
        return float(
            np.median(
                [self.errors.errors[own].var() / max(values[own].var(), 1e-300) for own in each]
            )
        )

    def with_selected_corrections(self, *, corrects: bool) -> tuple[Fit, SiteCorrections]:
        """Choose the corrections to write. Returns the fit with only those, and the choice."""
        site = self._choice(corrects=corrects)
        held = self._held_at(site)
        if self._strayed_from(site):
            site = held._choice(corrects=corrects)
            held = held._held_at(site)
        return held, site

    def _choice(self, *, corrects: bool) -> SiteCorrections:
        likelihood = beyond_places(self.setup.problem, self.setup.prior(), self.solution)
        return self.setup.shown(likelihood, corrects=corrects)

    def _strayed_from(self, site: SiteCorrections) -> bool:
        """Tell whether a fitted height lies so far from the chosen one that the choice is in doubt.

        A distance is not linear in a height, so the likelihood holds only near the fitted one.
        A second choice needs a new path, which blocked paths do not get, and a slope in each free
        position, which a sensor level with the path lacks.
        """
        if self.setup.has_blocked_paths or self.setup.has_free_positions:
            return False
        return any(
            abs(fitted - site.corrections.get(key, 0.0)) > _LINEAR_HEIGHT
            for key, fitted in self.solution.corrections.items()
            if key.kind == "height"
        )

    def _held_at(self, site: SiteCorrections) -> Fit:
        values = dict(zip(site.parameters, site.values.tolist(), strict=True))
        solution = replace(self.solution, corrections=values)
        # With blocked paths the fit has many optima, so the path that `noise.py` chose stays.
        if not self.setup.has_blocked_paths:
            held = ParameterPrior(site.parameters, np.zeros(len(values)), site.values)
            solution = solve(self.setup.problem, held, solution.variances, start=solution)
        return replace(self, solution=solution)

    def inlier_and_outlier_counts(self) -> dict[int, tuple[int, int]]:
        """Return how many of each heard sensor's readings were used, and how many were outliers."""
        problem = self.setup.problem
        counts = self.setup.reading_counts
        is_outlier = np.bincount(problem.readings, self.solution.weights.outliers > 0.5) > 0
        outliers = np.bincount(problem.measurements.sensors, is_outlier, len(counts)).astype(int)
        return {
            s: (int(counts[s] - outliers[s]), int(outliers[s])) for s in self.setup.fitted_sensors
        }

    def walks(self) -> list[Walk]:
        """Return the walks with the fitted path, unless they have the truth as theirs."""
        if self.setup.path_is_truth:
            return list(self.setup.walks)
        solution = self.solution
        split = self.setup.problem.split
        each = zip(self.setup.walks, split(solution.path), split(solution.covariances), strict=True)
        return [replace(walk, path=path, covariances=own) for walk, path, own in each]

    def walks_without_target_corrections(self) -> list[Walk]:
        """Return those walks as a target without an offset or height of its own would give them."""
        network = self.setup.scenario.network
        found = []
        for walk in self.walks():
            # The given keys name no target and the fitted ones do, so the two add up.
            own = dict(self.setup.target_corrections.get(walk.target, {}))
            corrections = self.solution.corrections.items()
            own |= {key: value for key, value in corrections if key.target == walk.target}
            found.append(walk.without_target_corrections(network, own))
        return found
