"""Budget pacing: make the batteries last a lifetime, by a price on each sensor's activations.

Charge is counted in activations, and a sensor's pace is its charge over the steps that are left.
Its `pace_ratio` is that pace over its initial one: below 1 if it has overspent, and above 1 if it
has saved. Its price is

    base_price * pace_ratio^-_PRICE_EXPONENT,

so that a sensor may be used hard while the target is near it, but is never drained. The common
`base_price` is learnt by stochastic approximation, so that the network spends at its pace in the
long run. It changes ever more slowly, and so more is spent where an activation gains more.
"""

from dataclasses import replace

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.minimum_energy import priced
from sensorsel_ros.planning.problem.energy import Ledger
from sensorsel_ros.planning.problem.limits import Limits
from sensorsel_ros.planning.problem.problem import Problem
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.scenario.selection import SelectionSettings

# Each sensor's price
_ELASTICITY = 1.75
"""Errors fall about as activations^-0.75, so the last one's gain falls as activations^-1.75."""

_PRICE_EXPONENT = 2.0
"""About `_ELASTICITY`, so that a sensor which has saved some fraction spends that much faster."""

_SMOOTHING = 2.0  # activations added to a pace ratio, so that the last few make no jumps in price
_MAX_PACE_RATIO = 20.0  # and its inverse the least, so that prices stay finite and above 0
_ON_PACE_RATIO = 0.95  # Less is overspending. The very first activations take it a little under 1.
_MAINS_PRICE = 1e-3  # relative price without a battery: next to free, but no reason to wake in vain
_NEW_BATTERY = 0.25  # of a full battery; a report of so much more charge means that it was changed

# The base price
_MODEL_PLANS = 8  # the first plans, in which it comes from the model, while the track settles
_CAUTION = 2.0  # factor on the model's. Early savings can be spent, but a debt costs whole steps.
_MEMORY = 0.2  # of the lifetime, that it is learnt over at most
_MIN_ACTIVATIONS = 5.0  # that it is learnt over at least, as each one comes whole
_MAX_LOG_RISE = 0.5  # of its logarithm in a step, so that one burst cannot shut all sensors off

# The reserves
_MIN_PACE_RATIO = 0.25  # below which no gain, however large, wakes a sensor
_MAX_BORROWING = 0.25  # of all charge, spent early; with more, the rest would be under half pace


class BudgetPacer:
    """The prices and the reserves for one value of `lifetime`."""

    def __init__(self, scenario: Scenario, ledger: Ledger) -> None:
        assert scenario.selection.lifetime is not None
        self.lifetime = scenario.selection.lifetime  # seconds
        self.ledger = ledger
        self._dt = scenario.motion.dt
        self._dims = scenario.motion.dims
        self._battery = scenario.catalogue.battery
        self._has_battery = np.isfinite(self._battery)
        self._mains_count = int((~self._has_battery).sum())
        self._initial_steps = self._steps_left
        self._initial_paces = self._charges / self._steps_left
        self._base_price = 0.0
        self._model_plans = 0  # that have set the base price from the model
        self._price_updates = 0  # that have corrected it since
        # The fraction of an activation that whole counts carry over. A half rounds to the nearest.
        self._carry = 0.5

    @property
    def _charges(self) -> Array:
        """The activations left in each battery, (L,); 0 for a sensor without one."""
        return np.where(self._has_battery, np.maximum(self._battery - self.ledger.spent, 0), 0.0)

    @property
    def _steps_left(self) -> float:
        return max((self.lifetime - self.ledger.served) / self._dt, 1.0)

    @property
    def _is_over(self) -> bool:
        return self.ledger.served > self.lifetime - self._dt / 2

    @property
    def _paces(self) -> Array:
        """Activations a step, (L,). After the lifetime, each spends at a full battery's pace."""
        if self._is_over:
            return np.where(self._charges > 0, self._battery, 0.0) * self._dt / self.lifetime
        return self._charges / self._steps_left

    @property
    def _pace_ratios(self) -> Array:
        """Each charge over what the initial pace would have left, (L,).

        With only a few activations left, a sensor's ratio is mostly that of the whole network.
        """
        charges = self._charges
        nominal = charges if self._is_over else self._initial_paces * self._steps_left
        network_ratio = charges.sum() / nominal.sum() if nominal.any() else 1.0
        return (charges + _SMOOTHING * network_ratio) / (nominal + _SMOOTHING)

    @property
    def _relative_prices(self) -> Array:
        """Each price over the base price, (L,). It is 0 without a battery."""
        ratios = np.clip(self._pace_ratios, 1 / _MAX_PACE_RATIO, _MAX_PACE_RATIO)
        return np.where(self._has_battery, ratios**-_PRICE_EXPONENT, 0.0)

    @property
    def overspent(self) -> Array:
        """Which sensors, (L,), have spent faster than their pace."""
        return self._has_battery & (self._pace_ratios < _ON_PACE_RATIO)

    def recharged(self, sensor: int, before: float) -> None:
        """Allow for a charge that was set from outside, and was `before`. That is no overspending.

        A new battery starts a new pace. A mere correction keeps the sensor's pace ratio.
        """
        charge = self._charges[sensor]
        if before <= 0 or charge - before > _NEW_BATTERY * self._battery[sensor]:
            self._initial_paces[sensor] = charge / self._steps_left
        else:
            self._initial_paces[sensor] = self._initial_paces[sensor] * charge / before

    def applied(
        self, problem: Problem, settings: SelectionSettings, *, is_lost: bool
    ) -> tuple[Problem, Problem | None]:
        """Return the problem under the lifetime, and a priced one to fall back on, if it needs one.

        It does under `max_error`, which may cost more than the batteries can afford. A lost track
        would outbid any price, so it gets whole counts, as do the methods that cannot use prices.
        """
        limits = self._without_reserves(problem.limits)
        if is_lost or settings.method not in priced.METHODS:
            limits = limits.with_counts(self._counts(settings.horizon))
            if problem.accuracy and not is_lost:  # Fewer will do if they meet `max_error`.
                limits = replace(limits, counts=None, most=limits.counts)
            return problem.with_limits(limits), None
        with_prices = self._priced(problem.with_limits(limits))
        if problem.accuracy is None:
            return with_prices, None
        energy = problem.accuracy.energy * np.maximum(self._relative_prices, _MAINS_PRICE)
        accuracy = replace(problem.accuracy, energy=energy)
        return replace(problem, limits=limits, accuracy=accuracy), with_prices

    def at_pace(self, limits: Limits) -> Limits:
        """Return the limits with at most so many awake as keep the pace, for a plan of links."""
        limits = self._without_reserves(limits)
        paced = limits.with_counts(self._counts(len(limits.caps)))
        return replace(limits, most=paced.counts)

    def _without_reserves(self, limits: Limits) -> Limits:
        """Return the limits less two reserves, which shrink to nothing as the lifetime ends.

        Each battery keeps a fraction of its nominal charge, so that a lost target cannot drain it.
        The network may borrow from the future, but ever less, so that it ends at its full pace.
        """
        charges = self._charges
        steps_after = np.maximum(self._steps_left - np.arange(1, len(limits.caps) + 1), 0)  # (N,)

        reserves = np.floor(_MIN_PACE_RATIO * self._initial_paces * steps_after[:, None])  # (N, L)
        caps = np.where(self._has_battery, np.clip(charges - reserves, 0, limits.caps), limits.caps)

        borrowed_fraction = _MAX_BORROWING * steps_after / self._initial_steps
        network_reserve = self._initial_paces.sum() * steps_after * (1 - borrowed_fraction)
        spendable = np.maximum(np.floor(charges.sum() - network_reserve + 0.5), 0)
        allowed = len(self._battery) if limits.most is None else limits.most
        max_counts = np.minimum(spendable + self._mains_count, allowed)
        return replace(limits, caps=caps.astype(limits.caps.dtype), most=max_counts.astype(int))

    def _counts(self, steps: int) -> Array:
        """Return whole counts (N,) that keep the pace on average, plus all sensors on mains."""
        totals = np.floor(self._carry + self._paces.sum() * np.arange(steps + 1))
        return np.diff(totals).astype(int) + self._mains_count

    def _priced(self, problem: Problem) -> Problem:
        """Return the problem with prices, under `logdet` or else `average`.

        Prices need an objective in which every step counts and further readings gain ever less.
        """
        objective = problem.objective if problem.objective == "logdet" else "average"
        problem = replace(problem, objective=objective, accuracy=None)
        if self._model_plans < _MODEL_PLANS and self._paces.any():
            price = _CAUTION * priced.shadow_price(problem, float(self._paces.sum()), self._dims)
            self._base_price = price or self._base_price
            if price > 0:
                self._model_plans += 1
        return replace(problem, prices=self._base_price * self._relative_prices)

    def note(self, awake: Array, *, is_priced: bool) -> None:
        """Record who wakes in a plan's first step, (L,). If prices decided that, correct them."""
        paces = self._paces
        total_pace = float(paces.sum())
        self._carry = (self._carry + total_pace) % 1
        if not (is_priced and total_pace and self._model_plans >= _MODEL_PLANS):
            return
        self._price_updates += 1
        memory = min(self._price_updates, _MEMORY * self.lifetime / self._dt)  # steps
        memory += _MIN_ACTIVATIONS / min(total_pace, 1.0)
        relative_prices = self._relative_prices
        overspending = relative_prices @ awake / (relative_prices @ paces) - 1
        self._base_price *= np.exp(min(_ELASTICITY * overspending / memory, _MAX_LOG_RISE))
