"""What local search needs of a form, whether that is one target's or several targets'."""

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.problem.information_form import InformationForm
from sensorsel_ros.planning.problem.joint_form import JointForm, Stack
from sensorsel_ros.planning.problem.reading_form import ReadingForm
from sensorsel_ros.planning.search.reading_scores import ReadingScores
from sensorsel_ros.planning.search.sensitivity import sensitivity

Form = InformationForm | ReadingForm | JointForm

_EXACT_SWAPS = 5000  # in a table; a larger one takes longer than all the rest of a round
_HUGE = 1e100  # for an infinite change, so that differences of changes stay numbers


def scores_at(form: Form, members: Array) -> "AnyScores":
    if isinstance(form, ReadingForm):
        return ReadingScores(form, members)
    return JointScores(form, members) if isinstance(form, JointForm) else Scores(form, members)


class Scores:
    """What would change the cost of one target's schedule, in slots (N, k)."""

    def __init__(self, form: InformationForm, members: Array) -> None:
        self.form, self._members = form, members
        self.sensitivity = sensitivity(form, members)
        self.rows = form.rows[np.arange(form.steps)[:, None], members]

    @property
    def cost(self) -> float:
        prices = self.form.prices
        return float(
            self.sensitivity.cost + (0.0 if prices is None else prices[self._members].sum())
        )

    def marginal_gains(self) -> Array:
        """Return roughly what adding each sensor would gain, (N, L)."""
        return self.sensitivity.marginal_gains()

    def newcomers(self, is_open: Array, depth: int) -> list[Array]:
        """Return the most promising sensors of each step.

        Some are chosen for their gain once a step's `key` member, the costliest to lose, has
        left. Those could take over its part, such as cancelling a jammer.
        """
        losses, prices = self.sensitivity.changes([(self.rows, -1.0)]), self.form.prices
        key = self.rows[np.arange(self.form.steps), losses.argmax(axis=1)]
        price = 0.0 if prices is None else prices[:-1]
        return [
            _best(self.sensitivity.marginal_gains(without) - price, is_open, size)
            for without, size in ((None, depth), (key, depth // 3))
        ]

    def swaps(self, pool: Array) -> Array:
        """Return the change, (N, k, P), from giving each slot to each sensor of a pool."""
        form = self.form
        changes = self.sensitivity.changes([(self.rows, -1.0), (form.rows[:, pool], 1.0)])
        if form.prices is not None:
            changes += form.prices[pool] - form.prices[self._members][..., None]
        return changes


class JointScores:
    """The same for several targets. Only the pairs of a sensor and a target in view are scored."""

    def __init__(self, form: JointForm, members: Array) -> None:
        self._form, self._members = form, members
        self._each = [(one, sensitivity(one, one.own_slots(members))) for one in form.stacks]

    @property
    def cost(self) -> float:
        form = self._form
        prices = form.net_prices[np.arange(form.steps)[:, None], self._members].sum()
        return float(
            sum((own.cost @ one.weights for one, own in self._each), prices + form.constant)
        )

    def gains(self) -> list[tuple[Stack, Array]]:
        """Return the fall in each target's cost, (K, N, V), as each of its sensors joins."""
        return [
            (stack, own.gains().reshape(len(stack.targets), stack.steps, -1))
            for stack, own in self._each
        ]

    def marginal_gains(self) -> Array:
        return self._summed(self._marginal_gains())

    def _marginal_gains(self) -> list[Array]:
        return [
            stack.weights[:, None, None]
            * own.marginal_gains().reshape(len(stack.targets), stack.steps, -1)
            for stack, own in self._each
        ]

    def _summed(self, gains: list[Array]) -> Array:
        sums = (stack.summed(own) for stack, own in zip(self._form.stacks, gains, strict=True))
        return sum(sums, -self._form.net_prices[:, :-1])

    def newcomers(self, is_open: Array, depth: int) -> list[Array]:
        """Return the most promising sensors of each step, and the best for each target.

        The first alone would all serve the neediest target, and only one of them could join.
        """
        gains = self._marginal_gains()
        total = self._summed(gains)
        found, total = [_best(total, is_open, depth)], np.where(is_open, total, -np.inf)
        total = np.pad(total, ((0, 0), (0, 1)), constant_values=-np.inf)
        for stack, own in zip(self._form.stacks, gains, strict=True):
            overall = total[:, stack.sensors].swapaxes(0, 1)  # (K, N, V)
            for scores in (overall, np.where(np.isfinite(overall), own, -np.inf)):
                found.append(np.take_along_axis(stack.sensors, scores.argmax(axis=2), 1).ravel())
        return found

    def swaps(self, pool: Array) -> Array:
        """Return the change, (N, k, P), from giving each slot to each sensor of a pool.

        It is that of the one leaving, plus that of the other joining, plus how the two interact
        for the targets that both of them see.
        """
        members, net_prices = self._members, self._form.net_prices
        (steps, slots), every = members.shape, np.arange(len(members))[:, None]
        changes = net_prices[:, None, pool] - net_prices[every, members][..., None]
        for stack, own in self._each:
            leaving, slot = _in_view(stack.places[:, members], stack.nobody)  # (K, N, a + 1)
            joining, column = _in_pool(stack, pool)  # (K, 1, b + 1)
            out, new = (stack.rows_of(one) for one in (leaving, joining))
            blocks = [(rows.reshape(-1, *rows.shape[2:]), s) for rows, s in ((out, -1), (new, 1))]
            is_large = leaving.size * joining.shape[-1] > _EXACT_SWAPS
            table = (own.in_one_term() if is_large else own).changes(blocks)
            table = np.minimum(table, _HUGE).reshape(*leaving.shape, -1)
            table *= stack.weights[:, None, None, None]
            alone, added = table[..., :-1, -1:], table[..., -1:, :-1]
            slot, column = (every * slots + slot)[..., None], column[:, :, None]
            changes += _added(slot, alone, (steps, slots, 1))
            changes += _added(every[..., None] * len(pool) + column, added, (steps, 1, len(pool)))
            both = table[..., :-1, :-1] - alone - added
            changes += _added(slot * len(pool) + column, both, changes.shape)
        return changes


AnyScores = Scores | ReadingScores | JointScores


def _best(scores: Array, is_open: Array, count: int) -> Array:
    return np.argpartition(np.where(is_open, -scores, np.inf), count, axis=1)[:, :count].ravel()


def _in_view(places: Array, nobody: int) -> tuple[Array, Array]:
    """Move the places that are somebody's to the front, cut the rest, and end with nobody.

    Also returns where each had stood.
    """
    order = np.argsort(places, axis=-1)[..., : max(int((places < nobody).sum(axis=-1).max()), 1)]
    last = np.full((*places.shape[:-1], 1), nobody)
    return np.concatenate([np.take_along_axis(places, order, -1), last], axis=-1), order


def _in_pool(stack: Stack, pool: Array) -> tuple[Array, Array]:
    """Return what `_in_view` would of the pool's sensors, without pairing each with each target."""
    column_of = np.zeros(stack.places.shape[1], dtype=int)
    column_of[pool] = np.arange(len(pool))
    columns = column_of[stack.sensors]  # (K, V)
    is_in_pool = (pool[columns] == stack.sensors) & (stack.sensors < pool[-1])
    places = np.where(is_in_pool, np.arange(stack.nobody), stack.nobody)
    joining, order = _in_view(places[:, None], stack.nobody)
    return joining, np.take_along_axis(columns[:, None], order, -1)


def _added(cells: Array, values: Array, shape: tuple[int, ...]) -> Array:
    """Add up values by their flat cells in an array of some shape."""
    return np.bincount(cells.ravel(), values.ravel(), int(np.prod(shape))).reshape(shape)
