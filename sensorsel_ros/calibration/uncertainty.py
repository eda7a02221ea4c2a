"""Report each parameter's uncertainty, its effect on a track, and which walk would reduce that."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sensorsel_ros.calibration.fit import UNOBSERVED_RATIO, Fit, FitSetup, SiteCorrections
from sensorsel_ros.calibration.walks import Walk, short_parts
from sensorsel_ros.common.arrays import Array, transpose
from sensorsel_ros.common.errors import listing
from sensorsel_ros.common.numbers import short
from sensorsel_ros.fitting.likelihood import Likelihood
from sensorsel_ros.fitting.solver import Solution, solve
from sensorsel_ros.model.corrections import Parameter, corrected
from sensorsel_ros.model.units import unit_of
from sensorsel_ros.recording.truth import Path3

_MIN_SHARE_FOR_ADVICE = 0.25  # of a track's variance, that must come from the parameters
_MAX_SHARE_LEFT = 0.5  # of that part may be left after a further walk, for it to be worth making
_PROPOSED_WALK_STEPS = 240  # for two laps
# The parameters' effect is computed on parts of the recorded path.
_PART_STEPS = 20  # in each. A track has settled by then.
_MAX_STEPS = 500  # in all, which bounds the time taken


@dataclass(frozen=True)
class ParameterEstimate:
    """One parameter of a calibration."""

    kind: str  # bias, offset, scale, height or position
    quantity: str  # such as range, or a position's axis
    sensor: str | None
    target: str | None
    value: float  # the correction to what was given; for an unknown position, the coordinate
    deviation: float  # the standard deviation of the error that is left
    is_corrected: bool  # If not, the data did not show it to be wrong, and it stays as given.

    @property
    def name(self) -> str:
        owner = self.sensor or self.target or "all"
        return " ".join(filter(None, (owner, self.quantity, self.kind)))

    @property
    def unit(self) -> str:
        if self.kind == "scale":
            return "times"
        return "m" if self.kind in ("height", "position") else unit_of(self.quantity)


def parameter_estimates(setup: FitSetup, site: SiteCorrections) -> list[ParameterEstimate]:
    """List the parameters as a scenario has them, those of no single sensor first.

    There, a sensor's bias includes the offset that all share, and its own scale the common one.
    """
    ids = setup.scenario.sensor_ids
    indices = {parameter: index for index, parameter in enumerate(site.parameters)}
    estimates = []
    for parameter, index in indices.items():
        is_common_offset = parameter == Parameter("offset", parameter.quantity)
        is_sensor_scale = parameter.kind == "scale" and parameter.sensor is not None
        if is_common_offset or (is_sensor_scale and not site.prior_variances[index]):
            continue
        common = Parameter("scale" if is_sensor_scale else "offset", parameter.quantity)
        terms = [index]
        if (is_sensor_scale or parameter.kind == "bias") and common in indices:
            terms.append(indices[common])
        variance = site.covariance[np.ix_(terms, terms)].sum()
        estimate = ParameterEstimate(
            kind=parameter.kind,
            quantity=parameter.quantity,
            sensor=None if parameter.sensor is None else ids[parameter.sensor],
            target=parameter.target,
            value=float(site.values[terms].sum()),
            deviation=float(np.sqrt(max(variance, 0.0))),
            is_corrected=bool(site.prior_variances[terms].any()),
        )
        estimates.append(estimate)
    return sorted(estimates, key=lambda estimate: estimate.sensor is not None)


class PathSensitivity:
    """How errors of the parameters would shift a track along the recorded path, to first order."""

    def __init__(self, fit: Fit, site: SiteCorrections) -> None:
        self._fit = fit
        self._site = site
        solution = self._linearised_solution(short_parts(fit.walks(), _PART_STEPS, _MAX_STEPS))
        position = list(fit.setup.scenario.motion.position)
        self._jacobians = solution.sensitivities[:, position]  # (T, dims, p)
        # A track's variance on each axis, if the parameters were exact.
        self._noise_variance = float(solution.covariances[:, position, position].mean())

    def variance(self, covariance: Array) -> float:
        """Return the mean variance on each axis that a parameter covariance (p, p) adds, J C J'."""
        added = self._jacobians @ covariance @ transpose(self._jacobians)
        return float(np.einsum("tii->ti", added).mean())

    def advice(self) -> list[str]:
        """Return a note on any unobserved parameters that matter, and how to observe them."""
        site = self._site
        slab_variances = [self._fit.setup.slab_variances.get(key, 0.0) for key in site.parameters]
        prior_variances = np.maximum(slab_variances, site.prior_variances)
        is_unobserved = np.diag(site.covariance) > UNOBSERVED_RATIO**2 * prior_variances
        names = [_phrase_for(site.parameters[index]) for index in np.flatnonzero(is_unobserved)]
        added = self.variance(site.covariance)
        if added < _MIN_SHARE_FOR_ADVICE * (added + self._noise_variance) or not names:
            return []
        return [
            f"The walk does not show {listing(dict.fromkeys(names))} well, which may shift the "
            f"track by {self._as_metres(added)} m. {self._remedy(prior_variances)}"
        ]

    def _remedy(self, prior_variances: Array) -> str:
        """Return a sentence on which further walk would shrink the parameters' effect most."""
        setup = self._fit.setup
        recorded = self._fit.solution.likelihood
        variance_now = self.variance(recorded.posterior(prior_variances)[1])
        variances_after = {}
        for description, positions in _proposed_walks(setup):
            combined = recorded + self._expected_likelihood(positions)
            variances_after[description] = self.variance(combined.posterior(prior_variances)[1])
        best = min(variances_after, key=variances_after.__getitem__, default=None)
        if best and variances_after[best] < _MAX_SHARE_LEFT * variance_now:
            metres = self._as_metres(variances_after[best])
            return f"A walk {best} would bring that down to about {metres} m."
        if setup.path_is_truth:
            return "A longer walk would show more."
        return "No walk would show much more without ground truth, such as a few surveyed stops."

    def _as_metres(self, variance: float) -> str:
        """Format the RMS distance that a variance on each axis makes."""
        return short(np.sqrt(self._fit.setup.scenario.motion.dims * variance), 2)

    def _expected_likelihood(self, positions: Array) -> Likelihood:
        """Return what a walk (T, dims) would say of the parameters, with noise-free readings."""
        setup = self._fit.setup
        scenario = setup.scenario
        motion = scenario.motion
        corrections = dict(zip(self._site.parameters, self._site.values, strict=True))
        network = corrected(scenario.network, corrections)
        states = motion.at_rest(positions)
        candidates = np.array(setup.fitted_sensors)
        detection_probabilities = network.hears(motion.point(states)[:, None], candidates)
        rows, columns = np.nonzero(detection_probabilities >= 0.5)
        if not len(rows):
            return Likelihood().over(self._site.parameters)
        sensors = candidates[columns]
        walk = Walk(
            target=setup.walks[0].target,
            first_step=0,
            truth=positions,
            path=np.zeros((len(positions), motion.size)),
            covariances=np.zeros((len(positions), motion.size, motion.size)),
            awake=np.ones((len(positions), len(scenario.catalogue)), dtype=bool),
            rows=rows,
            sensors=sensors,
            stamps=rows * motion.period,
            values=network.expect(states[rows], sensors)[0],
            recorded_truth=Path3(),
        )
        walks = [walk.on_truth(motion)]
        return self._linearised_solution(walks, uses_truth=setup.path_is_truth).likelihood

    def _linearised_solution(self, walks: list[Walk], *, uses_truth: bool = False) -> Solution:
        """Run one round of the solver on some walks, with the parameters fixed as selected."""
        if not uses_truth:
            walks = [replace(walk, truth=np.full(walk.truth.shape, np.nan)) for walk in walks]
        problem = replace(self._fit.setup, walks=walks).problem
        return solve(problem, self._site.fixed_prior(), self._fit.solution.variances, rounds=1)


def _proposed_walks(setup: FitSetup) -> Iterator[tuple[str, Array]]:
    """Yield the description and the positions (T, dims) of each walk that a user could make."""
    scenario = setup.scenario
    motion = scenario.motion
    sensors = scenario.network.positions[setup.fitted_sensors, :2]
    sensors = sensors[np.isfinite(sensors).all(axis=1)]
    if motion.dims == 1 or not len(sensors):
        return
    centre = (sensors.min(axis=0) + sensors.max(axis=0)) / 2
    radius = max(float(np.linalg.norm(sensors - centre, axis=1).max()), 1.0)
    angles = np.linspace(0, 4 * np.pi, _PROPOSED_WALK_STEPS)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    rosette = radius * circle * np.sin(2.5 * angles)[:, None]
    paths = {
        "to and fro between the sensors": centre + rosette,
        "all the way around the sensors, close to them": centre + 1.2 * radius * circle,
    }
    height = np.concatenate([motion.point(walk.path)[:, 2] for walk in setup.walks]).mean()
    for description, path in paths.items():
        if scenario.area is not None:
            path = path.clip(*scenario.area[:2].T)
        yield description, np.column_stack([path, np.full(len(path), height)])[:, : motion.dims]


def _phrase_for(parameter: Parameter) -> str:
    """Return the words by which the advice names a parameter's group."""
    if parameter.kind == "offset":
        return f"the offset that all {parameter.quantity} values share"
    if parameter.sensor is not None:
        return "the sensors' positions" if parameter.kind == "position" else "the sensors' biases"
    if parameter.kind == "scale":
        return f"the {parameter.quantity} scale"
    return "the target's height"
