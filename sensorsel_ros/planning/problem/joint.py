"""The problem of several targets under one schedule, as arrays over targets and pairs.

N  steps      K  targets    P  pairs of a target and a sensor that may see it
L  sensors    m  values     n  states of a target, and d with the drift that it carries
r  signals that sensors share
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sensorsel_ros.common.arrays import Array, identity, whiten
from sensorsel_ros.common.grouping import grouped
from sensorsel_ros.filtering.bank import Bank
from sensorsel_ros.filtering.drift import NO_SENSOR
from sensorsel_ros.filtering.owners import Owners
from sensorsel_ros.planning.problem.information_form import slots_of
from sensorsel_ros.planning.problem.joint_form import JointForm, Stack
from sensorsel_ros.planning.problem.limits import Limits
from sensorsel_ros.planning.problem.problem import Problem, SingleProblem
from sensorsel_ros.planning.problem.system import as_white_noise
from sensorsel_ros.planning.problem.targets import TargetTable


@dataclass(frozen=True, eq=False)
class JointModel:
    """A pair reads H x + loading * drift + G u + v, with its target's state x.

    A target carries the drift of a few sensors as states. That of the others counts as white.
    """

    firsts: Bank  # predicted for the first step, with the drift that each carries
    jacobians: Array  # H, (N, P, m, n)
    noise: Array  # Cov(v), (N, P, m, m)
    shared: Array  # G, (N, P, m, r)
    loadings: Array  # (N, P, m)
    drift_variances: Array  # (P, m)
    distances: Array  # (N, P)

    @cached_property
    def dynamics(self) -> tuple[Array, Array]:
        """F and Q, (K, d, d), which are the same in every step."""
        return self.firsts.step_dynamics()

    @cached_property
    def drift_as_white(self) -> Array:
        """What each pair's drift adds to its noise if it is not carried, (N, P, m, m)."""
        return as_white_noise(self.loadings, self.drift_variances)


@dataclass(frozen=True, eq=False)
class ChannelLimits:
    """The radio channel that K targets share, under `selection.links`."""

    slots: int  # the most in a step
    caps: Array  # (N, K), the most of each target in the steps 0 to n; never falls with n
    reliability: Array  # (L,), the share of its usual answers that each sensor has given lately
    waited: Array  # (K,), steps since each target's last slot
    used: Array  # (K,), its slots so far
    is_offered: Array | None = None  # (P,), if only some pairs can be measured in the first step


@dataclass(frozen=True, eq=False, kw_only=True)
class JointProblem(Problem):
    """K targets, and those without a track."""

    targets: TargetTable
    model: JointModel
    state_weights: Array  # (n,), for `final` and `average`
    rewards: Array  # (N, L), the cost that an activation saves by finding targets without a track
    undetected_cost: float = 0.0  # the cost of all those, if none is found
    channel: ChannelLimits | None = None  # if the plan is of links too
    _stacks: dict[bool, list[Stack]] = field(default_factory=dict)  # kept through `replace`

    @property
    def has_shared_noise(self) -> bool:
        return self.model.shared.shape[3] > 0

    def alone(self, target: int) -> SingleProblem:
        """It takes all drift for white, and has no limit but each sensor's own."""
        model = self.model
        pairs = self.targets.owners.slices[target]
        sensors = self.targets.sensors[pairs]
        size = len(self.state_weights)
        transitions, process_noises = (
            np.broadcast_to(matrices[target, :size, :size], (len(self.weights), size, size))
            for matrices in model.dynamics
        )
        return SingleProblem(
            ids=tuple(self.ids[sensor] for sensor in sensors.tolist()),
            limits=Limits(None, self.limits.caps[:, sensors]),
            objective=self.objective,
            weights=self.weights,
            covariance=model.firsts.covariances[target, :size, :size],
            transitions=transitions,
            process_noises=process_noises,
            jacobians=model.jacobians[:, pairs],
            noise=model.noise[:, pairs] + model.drift_as_white[:, pairs],
            shared=model.shared[:, pairs],
            state_weights=self.state_weights,
            distances=model.distances[:, pairs],
        )

    @cached_property
    def distances(self) -> Array:
        """Each sensor's best rank by distance to a target, (N, L). Targets take turns first."""
        targets = self.targets
        ranks = np.full(self.limits.shape, np.nan)
        if not targets:
            return ranks
        counts = self.limits.counts
        counts = np.ones(len(ranks), dtype=int) if counts is None else counts
        before = (self.activations + counts.cumsum() - counts)[:, None]
        owners = targets.owners
        distances = np.where(targets.is_near, self.model.distances, np.nan)
        order = np.lexsort((distances, np.broadcast_to(owners.index, distances.shape)))
        turns = (owners.index - before) % len(targets) / len(targets)
        for step, row in enumerate(ranks):
            np.fmin.at(row, targets.sensors[order[step]], owners.places + turns[step])
        return ranks

    @property
    def reluctance(self) -> Array:
        """Scores (N, L) by which only what constraints demand wakes, and near sensors first."""
        if not self.limits.rows:
            return np.full(self.limits.shape, -1.0)
        return np.nan_to_num(1 / (2 + self.distances)) - 1

    @property
    def position_weights(self) -> Array:
        """1 for the states of the position, and 0 for the others, (n,)."""
        return self.model.firsts.network.motion.position_matrix.sum(axis=0)

    def costs(self, masks: Array) -> Array:
        return self.form.costs(slots_of(masks))

    def position_variances(self, masks: Array) -> Array:
        return self.position_form.traces(slots_of(masks))

    @cached_property
    def form(self) -> JointForm:
        is_white = self.objective == "information"  # Only that changes the rows.
        if is_white not in self._stacks:
            self._stacks[is_white] = _stacks(self, is_white=is_white)
        stacks = tuple(
            replace(stack, objective=self.objective, step_weights=self.step_weights)
            for stack in self._stacks[is_white]
        )
        net_prices = np.zeros((len(self.rewards), len(self.ids) + 1))
        net_prices[:, :-1] = -self.rewards if self.prices is None else self.prices - self.rewards
        return JointForm(stacks, net_prices, self.undetected_cost)

    @cached_property
    def position_form(self) -> JointForm:
        """The form whose traces are those of the positions."""
        weights = self.position_weights
        form = replace(self, objective="average").form
        stacks = [replace(one, state_weights=_padded(weights, one.size)) for one in form.stacks]
        return JointForm(tuple(stacks), np.zeros_like(form.net_prices), 0.0)


def _stacks(problem: JointProblem, *, is_white: bool) -> list[Stack]:
    """Stack the targets whose sensors are within a factor of 8 in number, and whose states of 4.

    If `is_white`, none carries any drift.
    """
    model = problem.model
    targets = problem.targets
    slots = slice(0) if is_white else slice(None)
    drifting = model.firsts.drifting[:, slots]
    is_own = model.firsts.drift_slots(targets.owners.index, targets.sensors)[:, slots]
    rows = whitened_rows(model, is_own)
    width = model.noise.shape[-1]
    sizes = len(problem.state_weights) + width * (drifting != NO_SENSOR).sum(axis=1)
    by_sensors = np.ceil(np.log2(targets.owners.counts / 4 + 1) / 3)
    by_states = np.ceil(np.log2(sizes) / 2)
    groups = grouped(zip(by_sensors.tolist(), by_states.tolist(), strict=True)).values()
    return [_stack(problem, rows, np.array(group), int(sizes[group].max())) for group in groups]


def whitened_rows(model: JointModel, is_own: Array) -> Array:
    """Return R^(-1/2) [H, loadings, G], (N, P, m, d + r), given each pair's drift slot, (P, D)."""
    _, pairs, width, _ = model.jacobians.shape
    picks = is_own[:, None, :, None] * identity(width)[:, None]  # (P, m, D, m)
    picks = picks.reshape(pairs, width, is_own.shape[1] * width)
    is_seen = model.jacobians.any(axis=(2, 3), keepdims=True)  # Or else no reading shows the drift.
    drift_rows = picks * model.loadings[..., None] * is_seen

    is_carried = is_own.any(axis=1).reshape(pairs, 1, 1)
    noise = model.noise + np.where(is_carried, 0.0, model.drift_as_white)
    rows = np.concatenate([model.jacobians, drift_rows, model.shared], axis=3)
    whiten(noise, rows, out=rows)
    return rows


def _stack(problem: JointProblem, rows: Array, chosen: Array, size: int) -> Stack:
    """Stack some targets over their first `size` states, and pad with sensors of zeros."""
    model = problem.model
    targets = problem.targets
    pairs = targets.owners.members(chosen)
    owners = Owners(targets.owners.counts[chosen])
    most = int(owners.counts.max())

    own = rows[:, pairs]
    steps, _, width, columns = own.shape
    signals = own[..., columns - model.shared.shape[3] :]
    own = np.concatenate([own[..., :size], signals[..., signals.any(axis=(0, 1, 2))]], axis=3)
    padded = np.zeros((len(chosen), steps, most + 1, width, own.shape[3]))
    padded[owners.index, :, owners.places] = own.swapaxes(0, 1)

    total = len(problem.ids)
    sensors = np.full((len(chosen), most), total)
    sensors[owners.index, owners.places] = targets.sensors[pairs]
    places = np.full((len(chosen), total + 1), most, np.int32)
    places[owners.index, targets.sensors[pairs]] = owners.places

    transitions, process_noises = (
        np.broadcast_to(matrices[chosen, :size, :size], (steps, len(chosen), size, size))
        for matrices in model.dynamics
    )
    return Stack(
        rows=padded,
        covariance=model.firsts.covariances[chosen, :size, :size],
        transitions=transitions,
        process_noises=process_noises,
        objective=problem.objective,
        step_weights=problem.step_weights,
        state_weights=_padded(problem.state_weights, size),
        target=len(problem.state_weights),
        targets=chosen,
        weights=targets.weights[chosen],
        sensors=sensors,
        places=places,
    )


def _padded(state_weights: Array, size: int) -> Array:
    """Add the drift states, which do not count."""
    return np.concatenate([state_weights, np.zeros(size - len(state_weights))])
