"""How well the walks showed each parameter, and which other walk would show the rest."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sensorsel_ros.calibration.fit import UNOBSERVED_RATIO, Fit, FitSetup, SiteCorrections
from sensorsel_ros.calibration.walks import Walk, short_parts
from sensorsel_ros.common.arrays import Array, transpose
from sensorsel_ros.common.errors import listing
from sensorsel_ros.common.numbers import short
from sensorsel_ros.fitting.least_squares import ParameterPrior
from sensorsel_ros.fitting.likelihood import Likelihood
from sensorsel_ros.fitting.solver import Solution, solve
from sensorsel_ros.model.corrections import Parameter, corrected
from sensorsel_ros.model.units import unit_of
from sensorsel_ros.recording.truth import Path3

_MATERIAL = 0.25  # of the path's variance comes from the parameters, and then advice is given
_WORTH = 0.5  # of that variance may be left after another walk, for it to be worth making
_LOOP_STEPS = 240  # of an imagined walk: two laps
_PART_STEPS = 20  # A track has settled by then.
_MOST_STEPS = 500  # of the recorded path, on which the parameters' effect is worked out


@dataclass(frozen=True)
class ParameterEstimate:
    """One parameter of a calibration."""

    kind: str  # bias, offset, scale, height or position
    quantity: str  # such as range, or a position's axis
    sensor: str | None
    target: str | None
    value: float  # the correction to what was given
    deviation: float  # the standard deviation of the error that is left
    is_corrected: bool  # If not, the walks did not show it to be wrong, and it stays as given.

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
    """List the parameters as a scenario has them.

    There, a sensor's bias includes the offset that all share, and its own scale the common one.
    """
    ids = setup.scenario.sensor_ids
    places = {key: place for place, key in enumerate(site.parameters)}
    found = []
    for key, place in places.items():
        is_own_scale = key.kind == "scale" and key.sensor is not None
        if key == Parameter("offset", key.quantity) or (
            is_own_scale and not site.prior_variances[place]
        ):
            continue
        common = Parameter("scale" if is_own_scale else "offset", key.quantity)
        parts = [place]
        if (is_own_scale or key.kind == "bias") and common in places:
            parts.append(places[common])
        estimate = ParameterEstimate(
            kind=key.kind,
            quantity=key.quantity,
            sensor=None if key.sensor is None else ids[key.sensor],
            target=key.target,
            value=float(site.values[parts].sum()),
            deviation=float(np.sqrt(max(site.covariance[np.ix_(parts, parts)].sum(), 0.0))),
            is_corrected=bool(site.prior_variances[parts].any()),
        )
        found.append(estimate)
    return sorted(found, key=lambda estimate: estimate.sensor is not None)


class PathSensitivity:
    """How the parameters' errors would shift a track along the recorded path, without truth."""

    def __init__(self, fit: Fit, site: SiteCorrections) -> None:
        self._fit = fit
        self._site = site
        solution = self._linear_solution(short_parts(fit.walks(), _PART_STEPS, _MOST_STEPS))
        position = list(fit.setup.scenario.motion.position)
        self._slopes = solution.sensitivities[:, position]  # (T, dims, p)
        self.own_variance = float(solution.covariances[:, position, position].mean())

    def variance(self, covariance: Array) -> float:
        """Return the variance on each axis that a covariance of the parameters adds."""
        added = self._slopes @ covariance @ transpose(self._slopes)
        return float(np.einsum("tii->ti", added).mean())

    def advice(self) -> list[str]:
        """Say what the walks left open, if that matters, and which walk would show it."""
        setup = self._fit.setup
        site = self._site
        added = self.variance(site.covariance)
        slab_variances = np.maximum(
            [setup.slab_variances.get(key, 0.0) for key in site.parameters], site.prior_variances
        )
        is_unseen = np.diag(site.covariance) > UNOBSERVED_RATIO**2 * slab_variances
        names = [
            _noun(key) for key, unseen in zip(site.parameters, is_unseen, strict=True) if unseen
        ]
        if added < _MATERIAL * (added + self.own_variance) or not names:
            return []

        known = self._fit.solution.likelihood
        before = self.variance(known.posterior(slab_variances)[1])
        left = {
            words: self.variance((known + self._imagined(loop)).posterior(slab_variances)[1])
            for words, loop in _loops(setup)
        }
        best = min(left, key=left.__getitem__, default=None)
        dims = setup.scenario.motion.dims
        remedy = "No walk would show much more without ground truth, such as a few surveyed stops."
        if best and left[best] < _WORTH * before:
            metres = short(np.sqrt(dims * left[best]), 2)
            remedy = f"A walk {best} would bring that down to about {metres} m."
        elif setup.path_is_truth:
            remedy = "A longer walk would show more."
        return [
            f"The walk does not show {listing(dict.fromkeys(names))} well, which may shift the "
            f"track by {short(np.sqrt(dims * added), 2)} m. {remedy}"
        ]

    def _imagined(self, positions: Array) -> Likelihood:
        """Return what a walk (T, dims) would show, with readings just as expected."""
        setup = self._fit.setup
        scenario = setup.scenario
        motion = scenario.motion
        network = corrected(
            scenario.network, dict(zip(self._site.parameters, self._site.values, strict=True))
        )
        sensors = np.array(setup.fitted_sensors)
        chances = network.hears(motion.point(motion.at_rest(positions))[:, None], sensors)
        rows, places = np.nonzero(chances >= 0.5)
        if not len(rows):
            return Likelihood().over(self._site.parameters)
        walk = Walk(
            target=setup.walks[0].target,
            first_step=0,
            truth=positions,
            path=np.zeros((len(positions), motion.size)),
            covariances=np.zeros((len(positions), motion.size, motion.size)),
            awake=np.ones((len(positions), len(scenario.catalogue)), dtype=bool),
            rows=rows,
            sensors=sensors[places],
            stamps=rows * motion.period,
            values=network.expect(motion.at_rest(positions)[rows], sensors[places])[0],
            recorded_truth=Path3(),
        )
        return self._linear_solution([walk.on_truth(motion)], setup.path_is_truth).likelihood

    def _linear_solution(self, walks: list[Walk], has_truth: bool = False) -> Solution:
        if not has_truth:
            walks = [replace(walk, truth=np.full(walk.truth.shape, np.nan)) for walk in walks]
        problem = replace(self._fit.setup, walks=walks).problem
        site = self._site
        held = ParameterPrior(site.parameters, np.zeros(len(site.values)), site.values)
        return solve(problem, held, self._fit.solution.variances, rounds=1)


def _loops(setup: FitSetup) -> Iterator[tuple[str, Array]]:
    """Yield walks (T, dims) that a user could make, and the words for them."""
    scenario = setup.scenario
    dims = scenario.motion.dims
    places = scenario.network.positions[setup.fitted_sensors, :2]
    places = places[np.isfinite(places).all(axis=1)]
    if dims == 1 or not len(places):
        return
    centre = (places.min(axis=0) + places.max(axis=0)) / 2
    radius = max(float(np.linalg.norm(places - centre, axis=1).max()), 1.0)
    angles = np.linspace(0, 4 * np.pi, _LOOP_STEPS)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    height = np.concatenate([scenario.motion.point(walk.path)[:, 2] for walk in setup.walks]).mean()
    loops = {
        "to and fro between the sensors": centre + radius * circle * np.sin(2.5 * angles)[:, None],
        "all the way around the sensors, close to them": centre + 1.2 * radius * circle,
    }
    for words, loop in loops.items():
        if scenario.area is not None:
            loop = loop.clip(*scenario.area[:2].T)
        yield words, np.column_stack([loop, np.full(len(loop), height)])[:, :dims]


def _noun(key: Parameter) -> str:
    if key.kind == "offset":
        return f"the offset that all {key.quantity} values share"
    if key.sensor is None:
        return f"the {key.quantity} scale" if key.kind == "scale" else "the target's height"
    return "the sensors' positions" if key.kind == "position" else "the sensors' biases"
