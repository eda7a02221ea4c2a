"""Estimates of how a schedule's cost changes as sensors join or leave, for each kind of form.

The three classes of scores share an interface: `cost`, `marginal_gains`, `newcomers` and `swaps`.
A *form* is a problem as arrays, and a *stack* a batch of targets with arrays of one shape.

    N  steps              L  sensors                  K  targets in a stack
    k  slots of a step    P  sensors in the pool      V  sensors that may see one target

A schedule is `members`, (N, k), the sensor in each slot. The index L marks an empty slot, and is
also the last entry of every pool. Within a stack, a target's sensors have local indices from 0 to
V - 1, and V is its empty slot.
"""

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.problem.information_form import InformationForm
from sensorsel_ros.planning.problem.joint_form import JointForm, Stack
from sensorsel_ros.planning.problem.reading_form import ReadingForm
from sensorsel_ros.planning.search.reading_scores import ReadingScores
from sensorsel_ros.planning.search.sensitivity import sensitivity

Form = InformationForm | ReadingForm | JointForm

# Entries in a table of swaps. A larger one would take most of a round, so it is approximated,
# with the later steps' costs averaged into one term.
_MAX_EXACT_SWAPS = 5000
_HUGE_CHANGE = 1e100  # stands for infinity, so that differences of changes are not NaN


def scores_at(form: Form, members: Array) -> "AnyScores":
    """Return the scores of the schedule in slots (N, k)."""
    if isinstance(form, ReadingForm):
        return ReadingScores(form, members)
    if isinstance(form, JointForm):
        return JointScores(form, members)
    return Scores(form, members)


class Scores:
    """The changes in the cost of one target's schedule, in slots (N, k)."""

    def __init__(self, form: InformationForm, members: Array) -> None:
        self.form = form
        self._members = members
        self.sensitivity = sensitivity(form, members)
        self.rows = form.rows[np.arange(form.steps)[:, None], members]

    @property
    def cost(self) -> float:
        prices = self.form.prices
        total_price = 0.0 if prices is None else prices[self._members].sum()
        return float(self.sensitivity.cost + total_price)

    def marginal_gains(self) -> Array:
        """Return roughly what adding each sensor would gain, before its price, (N, L)."""
        return self.sensitivity.marginal_gains()

    def newcomers(self, is_open: Array, depth: int) -> list[Array]:
        """Return flat arrays of sensors for the pool: each step's `depth` most promising ones.

        `is_open`, (N, L), tells where the limits leave room for an activation.
        A third as many are added for their gain once the step's key member, the costliest to lose,
        has left. Those could take over its role, such as cancelling a jammer.
        """
        losses = self.sensitivity.changes([(self.rows, -1.0)])
        key_rows = self.rows[np.arange(self.form.steps), losses.argmax(axis=1)]
        prices = 0.0 if self.form.prices is None else self.form.prices[:-1]
        gains = self.sensitivity.marginal_gains() - prices
        gains_without_key = self.sensitivity.marginal_gains(key_rows) - prices
        return [
            _top_sensors(gains, is_open, depth),
            _top_sensors(gains_without_key, is_open, depth // 3),
        ]

    def swaps(self, pool: Array) -> Array:
        """Return the change, (N, k, P), from giving each slot to each sensor of a pool."""
        form = self.form
        changes = self.sensitivity.changes([(self.rows, -1.0), (form.rows[:, pool], 1.0)])
        if form.prices is not None:
            changes += form.prices[pool] - form.prices[self._members][..., None]
        return changes


class JointScores:
    """The changes in several targets' cost. A sensor is scored only for the targets it may see."""

    def __init__(self, form: JointForm, members: Array) -> None:
        self._form = form
        self._members = members
        self._sensitivities = [
            (stack, sensitivity(stack, stack.local_slots(members))) for stack in form.stacks
        ]

    @property
    def cost(self) -> float:
        form = self._form
        prices = form.net_prices[np.arange(form.steps)[:, None], self._members].sum()
        total = prices + form.constant
        for stack, stack_sensitivity in self._sensitivities:
            total = total + stack_sensitivity.cost @ stack.weights
        return float(total)

    def gains(self) -> list[tuple[Stack, Array]]:
        """Return each stack with the fall in its targets' costs, (K, N, V), as a sensor joins."""
        return [
            (stack, stack_sensitivity.gains().reshape(len(stack.targets), stack.steps, -1))
            for stack, stack_sensitivity in self._sensitivities
        ]

    def marginal_gains(self) -> Array:
        """Return roughly what adding each sensor would gain, net of its price, (N, L)."""
        return self._net_gains(self._pair_gains())

    def _pair_gains(self) -> list[Array]:
        """Return each stack's weighted marginal gains, (K, N, V)."""
        return [
            stack.weights[:, None, None]
            * stack_sensitivity.marginal_gains().reshape(len(stack.targets), stack.steps, -1)
            for stack, stack_sensitivity in self._sensitivities
        ]

    def _net_gains(self, pair_gains: list[Array]) -> Array:
        """Sum those by sensor, and subtract the prices, (N, L)."""
        total = -self._form.net_prices[:, :-1]
        for stack, gains in zip(self._form.stacks, pair_gains, strict=True):
            total = total + stack.summed(gains)
        return total

    def newcomers(self, is_open: Array, depth: int) -> list[Array]:
        """Return the most promising sensors of each step, and the best ones for each target.

        The former alone would all serve the same target, and only one of them would be needed.
        """
        pair_gains = self._pair_gains()
        net_gains = self._net_gains(pair_gains)
        newcomers = [_top_sensors(net_gains, is_open, depth)]

        net_gains = np.where(is_open, net_gains, -np.inf)
        net_gains = np.pad(net_gains, ((0, 0), (0, 1)), constant_values=-np.inf)  # for the padding
        for stack, gains in zip(self._form.stacks, pair_gains, strict=True):
            total_gains = net_gains[:, stack.sensors].swapaxes(0, 1)  # (K, N, V)
            target_gains = np.where(np.isfinite(total_gains), gains, -np.inf)
            for scores in (total_gains, target_gains):
                newcomers.append(
                    np.take_along_axis(stack.sensors, scores.argmax(axis=2), 1).ravel()
                )
        return newcomers

    def swaps(self, pool: Array) -> Array:
        """Return the change, (N, k, P), from giving each slot to each sensor of a pool.

        It is that of the one leaving, plus that of the other joining, plus how the two interact
        for the targets that both of them see.
        """
        members = self._members
        net_prices = self._form.net_prices
        steps, slots = members.shape
        step = np.arange(steps)[:, None]
        changes = net_prices[:, None, pool] - net_prices[step, members][..., None]
        for stack, stack_sensitivity in self._sensitivities:
            # The a members and b newcomers that may see each target, plus an empty slot each.
            local_members = stack.places[:, members]
            leaving, slot = _compact_slots(local_members, stack.empty_slot)  # (K, N, a + 1)
            joining, column = _in_pool(stack, pool)  # (K, 1, b + 1)
            leaving_rows = stack.rows_of(leaving)
            joining_rows = stack.rows_of(joining)
            blocks = [
                (leaving_rows.reshape(-1, *leaving_rows.shape[2:]), -1),
                (joining_rows.reshape(-1, *joining_rows.shape[2:]), 1),
            ]
            if leaving.size * joining.shape[-1] > _MAX_EXACT_SWAPS:
                stack_sensitivity = stack_sensitivity.in_one_term()
            table = stack_sensitivity.changes(blocks)
            table = np.minimum(table, _HUGE_CHANGE)
            table = table.reshape(*leaving.shape, -1)  # (K, N, a + 1, b + 1)
            table *= stack.weights[:, None, None, None]

            # The last row and column are the empty slots: nobody leaves, or nobody joins. Padding
            # equals those, and so adds 0 wherever it is scattered.
            only_leaving = table[..., :-1, -1:]
            only_joining = table[..., -1:, :-1]
            interaction = table[..., :-1, :-1] - only_leaving - only_joining
            flat_slot = (step * slots + slot)[..., None]
            column = column[:, :, None]
            flat_column = step[..., None] * len(pool) + column
            changes += _scatter_sum(flat_slot, only_leaving, (steps, slots, 1))
            changes += _scatter_sum(flat_column, only_joining, (steps, 1, len(pool)))
            changes += _scatter_sum(flat_slot * len(pool) + column, interaction, changes.shape)
        return changes


AnyScores = Scores | ReadingScores | JointScores


def _top_sensors(scores: Array, is_open: Array, count: int) -> Array:
    """Return the `count` open sensors of highest score in each step, as one flat array."""
    return np.argpartition(np.where(is_open, -scores, np.inf), count, axis=1)[:, :count].ravel()


def _compact_slots(slots: Array, empty: int) -> tuple[Array, Array]:
    """Move the filled local slots to the front, drop the spare columns, and append an empty one.

    Also returns the column that each slot came from.
    """
    max_filled = max(int((slots < empty).sum(axis=-1).max()), 1)
    order = np.argsort(slots, axis=-1)[..., :max_filled]
    empty_column = np.full((*slots.shape[:-1], 1), empty)
    return np.concatenate([np.take_along_axis(slots, order, -1), empty_column], axis=-1), order


def _in_pool(stack: Stack, pool: Array) -> tuple[Array, Array]:
    """Return the pool's sensors as each target's compact local slots, and their pool columns.

    It looks up each target's V sensors, which are usually fewer than the pool's.
    """
    column_of = np.zeros(stack.places.shape[1], dtype=int)
    column_of[pool] = np.arange(len(pool))
    columns = column_of[stack.sensors]  # (K, V)
    is_in_pool = (pool[columns] == stack.sensors) & (stack.sensors < pool[-1])
    local_slots = np.where(is_in_pool, np.arange(stack.empty_slot), stack.empty_slot)
    joining, order = _compact_slots(local_slots[:, None], stack.empty_slot)
    return joining, np.take_along_axis(columns[:, None], order, -1)


def _scatter_sum(cells: Array, values: Array, shape: tuple[int, ...]) -> Array:
    """Return an array of some shape, with the values summed at their flat indices `cells`."""
    return np.bincount(cells.ravel(), values.ravel(), int(np.prod(shape))).reshape(shape)
