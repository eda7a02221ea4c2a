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
    """The linear model of all pairs. Each reads H x + loading * drift + G u + v of its target.

    A target's state includes the drift of a few sensors. The others' drift is treated as white.
    """

    predicted_bank: Bank  # predicted for the first step, with their drift states
    jacobians: Array  # H, (N, P, m, n)
    noise: Array  # Cov(v), (N, P, m, m)
    shared: Array  # G, (N, P, m, r)
    loadings: Array  # (N, P, m)
    drift_variances: Array  # (P, m)
    distances: Array  # (N, P)

    @cached_property
    def dynamics(self) -> tuple[Array, Array]:
        """F and Q, (K, d, d), which are the same in every step."""
        return self.predicted_bank.step_dynamics()

    @cached_property
    def drift_as_white(self) -> Array:
        """What each pair's drift adds to its noise if it is not carried, (N, P, m, m)."""
        return as_white_noise(self.loadings, self.drift_variances)


@dataclass(frozen=True, eq=False)
class ChannelLimits:
    """The radio channel that K targets share, under `selection.links`."""

    slots: int  # the most in a step
    caps: Array  # (N, K), the most slots of each target in steps 0..n; never falls with n
    reliability: Array  # (L,), each sensor's recent answer rate, as a share of its usual one
    waited: Array  # (K,), steps since each target's last slot
    used: Array  # (K,), each target's slots so far
    is_offered: Array | None = None  # (P,), if only some pairs can be measured in the first step


@dataclass(frozen=True, eq=False, kw_only=True)
class JointProblem(Problem):
    """K tracked targets, and the search for targets without a track."""

    targets: TargetTable
    model: JointModel
    state_weights: Array  # (n,), for `final` and `average`
    rewards: Array  # (N, L), the cost that an activation saves by finding targets without a track
    undetected_cost: float = 0.0  # the cost of the targets without a track, if none is found
    channel: ChannelLimits | None = None  # set if links are planned too
    _stacks: dict[bool, list[Stack]] = field(default_factory=dict)  # a cache; outlives `replace`

    @property
    def has_shared_noise(self) -> bool:
        return self.model.shared.shape[3] > 0

    def alone(self, target: int) -> SingleProblem:
        """Return one target's problem, with drift as white noise and only the caps as limits."""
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
            covariance=model.predicted_bank.covariances[target, :size, :size],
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
        """Each sensor's best rank by distance to any target, (N, L); NaN if it may see none.

        A fraction is added to the ranks, so that sensors of equal rank take turns by target.
        """
        targets = self.targets
        ranks = np.full(self.limits.shape, np.nan)
        if not targets:
            return ranks
        counts = self.limits.counts
        counts = np.ones(len(ranks), dtype=int) if counts is None else counts
        earlier_activations = (self.activations + counts.cumsum() - counts)[:, None]
        owners = targets.owners
        distances = np.where(targets.is_near, self.model.distances, np.nan)
        order = np.lexsort((distances, np.broadcast_to(owners.index, distances.shape)))
        tie_breaks = (owners.index - earlier_activations) % len(targets) / len(targets)
        for step, row in enumerate(ranks):
            np.fmin.at(row, targets.sensors[order[step]], owners.places + tie_breaks[step])
        return ranks

    @property
    def reluctance(self) -> Array:
        """Negative scores, (N, L), which wake only what constraints demand, nearest first."""
        if not self.limits.rows:
            return np.full(self.limits.shape, -1.0)
        return np.nan_to_num(1 / (2 + self.distances)) - 1

    @property
    def position_weights(self) -> Array:
        """1 for the states of the position, and 0 for the others, (n,)."""
        return self.model.predicted_bank.network.motion.position_matrix.sum(axis=0)

    def costs(self, masks: Array) -> Array:
        return self.form.costs(slots_of(masks))

    def position_variances(self, masks: Array) -> Array:
        return self.position_form.traces(slots_of(masks))

    @cached_property
    def form(self) -> JointForm:
        is_white = self.objective == "information"  # Only this objective has other rows.
        if is_white not in self._stacks:
            self._stacks[is_white] = _build_stacks(self, is_white=is_white)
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
        stacks = [
            replace(stack, state_weights=_padded_weights(weights, stack.size))
            for stack in form.stacks
        ]
        return JointForm(tuple(stacks), np.zeros_like(form.net_prices), 0.0)


def _build_stacks(problem: JointProblem, *, is_white: bool) -> list[Stack]:
    """Group the targets into stacks of similar size, so that padding wastes little work.

    In a stack, the numbers of sensors are within a factor of about 8, and those of states within 4.
    If `is_white`, all drift is treated as white noise.
    """
    model = problem.model
    targets = problem.targets
    slots = slice(0) if is_white else slice(None)
    drifting = model.predicted_bank.drifting[:, slots]
    in_drift_slot = model.predicted_bank.drift_slots(targets.owners.index, targets.sensors)[
        :, slots
    ]
    rows = whitened_rows(model, in_drift_slot)
    width = model.noise.shape[-1]
    sizes = len(problem.state_weights) + width * (drifting != NO_SENSOR).sum(axis=1)
    by_sensors = np.ceil(np.log2(targets.owners.counts / 4 + 1) / 3)
    by_states = np.ceil(np.log2(sizes) / 2)
    size_classes = zip(by_sensors.tolist(), by_states.tolist(), strict=True)
    return [
        _build_stack(problem, rows, np.array(group), int(sizes[group].max()))
        for group in grouped(size_classes).values()
    ]


def whitened_rows(model: JointModel, in_drift_slot: Array) -> Array:
    """Return R^(-1/2) [H, loadings, G], (N, P, m, d + r).

    `in_drift_slot`, (P, D), marks which of its target's D drift slots each pair's sensor has.
    """
    _, pairs, width, _ = model.jacobians.shape
    selection = in_drift_slot[:, None, :, None] * identity(width)[:, None]  # (P, m, D, m)
    selection = selection.reshape(pairs, width, in_drift_slot.shape[1] * width)
    is_seen = model.jacobians.any(axis=(2, 3), keepdims=True)  # If not, the pair gives no reading.
    drift_rows = selection * model.loadings[..., None] * is_seen

    is_carried = in_drift_slot.any(axis=1).reshape(pairs, 1, 1)
    noise = model.noise + np.where(is_carried, 0.0, model.drift_as_white)
    rows = np.concatenate([model.jacobians, drift_rows, model.shared], axis=3)
    whiten(noise, rows, out=rows)
    return rows


def _build_stack(problem: JointProblem, rows: Array, chosen: Array, size: int) -> Stack:
    """Stack some targets over their first `size` states, and pad with sensors of zeros."""
    model = problem.model
    targets = problem.targets
    pairs = targets.owners.members(chosen)
    owners = Owners(targets.owners.counts[chosen])
    max_sensors = int(owners.counts.max())

    pair_rows = rows[:, pairs]
    steps, _, width, columns = pair_rows.shape
    signals = pair_rows[..., columns - model.shared.shape[3] :]
    reaches_stack = signals.any(axis=(0, 1, 2))
    signals = signals[..., reaches_stack]
    pair_rows = np.concatenate([pair_rows[..., :size], signals], axis=3)
    padded = np.zeros((len(chosen), steps, max_sensors + 1, width, pair_rows.shape[3]))
    padded[owners.index, :, owners.places] = pair_rows.swapaxes(0, 1)

    sensor_count = len(problem.ids)
    sensors = np.full((len(chosen), max_sensors), sensor_count)
    sensors[owners.index, owners.places] = targets.sensors[pairs]
    local_indices = np.full((len(chosen), sensor_count + 1), max_sensors, np.int32)
    local_indices[owners.index, targets.sensors[pairs]] = owners.places

    transitions, process_noises = (
        np.broadcast_to(matrices[chosen, :size, :size], (steps, len(chosen), size, size))
        for matrices in model.dynamics
    )
    return Stack(
        rows=padded,
        covariance=model.predicted_bank.covariances[chosen, :size, :size],
        transitions=transitions,
        process_noises=process_noises,
        objective=problem.objective,
        step_weights=problem.step_weights,
        state_weights=_padded_weights(problem.state_weights, size),
        target=len(problem.state_weights),
        targets=chosen,
        weights=targets.weights[chosen],
        sensors=sensors,
        places=local_indices,
    )


def _padded_weights(state_weights: Array, size: int) -> Array:
    """Append a weight of zero for each drift state."""
    return np.concatenate([state_weights, np.zeros(size - len(state_weights))])
