"""Budget pacing: make the batteries last a lifetime, by a price on each sensor's activations.

A sensor's pace is its charge over the steps that are left. Its `lead` is that pace over the one it
set out with: below 1 if it has overspent, above if it has saved. Its price is

    rate * lead^-STEEPNESS,

so that a sensor may be used hard while the target is near it, but never to the end. The common
`rate` is learnt, so that the network spends at its pace in the long run. It changes ever more
slowly, and so more is spent where an activation gains more.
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

STEEPNESS = 2.0
"""About `_ELASTICITY`, so that a sensor which has saved some share spends that much faster."""

_RESERVE = 0.25  # the lead below which no gain, however large, wakes a sensor
_CREDIT = 0.25  # of all the charge, that may be spent early; with more, the rest is under half pace
_FEW = 2.0  # activations; the next of so few would change a price by leaps
_ON_PACE = 0.95  # a lead; the first activations of all take it a little under 1
_MODEL_PLANS = 8  # plans in which the rate comes from the model, as the track settles
_CAUTION = 2.0  # on that rate. What is saved early can be spent, but a debt costs whole steps.
# Errors fall as about the 3/4 power of the activations, so the last one's gain falls as the 7/4th.
_ELASTICITY = 1.75
_MEMORY = 0.2  # of the lifetime, that the rate is learnt over
_FEWEST = 5.0  # activations that it is learnt over at least, as each one comes whole
_STEEPEST = 0.5  # the most that its logarithm rises in a step, so one burst cannot shut all off
_MOST_LEAD = 20.0  # and its inverse the least, so that prices stay finite and above 0
_MAINS = 1e-3  # of a battery's scarcity: next to nothing, but no reason to wake for nothing
_CHANGED = 0.25  # of a battery; a report of so much more charge means a new one


class BudgetPacer:
    """The prices and the reserves for one value of `lifetime`."""

    def __init__(self, scenario: Scenario, ledger: Ledger) -> None:
        assert scenario.selection.lifetime is not None
        self.lifetime, self.ledger = scenario.selection.lifetime, ledger
        self._dt, self._dims = scenario.motion.dt, scenario.motion.dims
        self._battery = scenario.catalogue.battery
        self._has_battery = np.isfinite(self._battery)
        self._first_pace, self._first_steps = self._left / self._steps_left, self._steps_left
        self._rate = 0.0
        self._model_plans = self._updates = 0  # that have set the rate
        self._owed = 0.5  # activations, to methods that need a whole count; a half rounds

    @property
    def _left(self) -> Array:
        return np.where(self._has_battery, np.maximum(self._battery - self.ledger.spent, 0), 0.0)

    @property
    def _steps_left(self) -> float:
        return max((self.lifetime - self.ledger.served) / self._dt, 1.0)

    @property
    def _is_over(self) -> bool:
        return self.ledger.served > self.lifetime - self._dt / 2

    @property
    def paces(self) -> Array:
        """Activations a step, (L,). After the lifetime, what is left goes at a full one's pace."""
        if self._is_over:
            return np.where(self._left > 0, self._battery, 0.0) * self._dt / self.lifetime
        return self._left / self._steps_left

    @property
    def _shares(self) -> Array:
        """What each battery would hold now, had it kept the pace that it set out with."""
        return self._left if self._is_over else self._first_pace * self._steps_left

    @property
    def _leads(self) -> Array:
        """Each sensor's lead, (L,). That of a few last activations is mostly the network's."""
        left, shares = self._left, self._shares
        common = left.sum() / shares.sum() if shares.any() else 1.0
        return (left + _FEW * common) / (shares + _FEW)

    @property
    def scarcity(self) -> Array:
        """Each price over the rate, (L,). It is 0 without a battery."""
        return self._has_battery * np.clip(self._leads, 1 / _MOST_LEAD, _MOST_LEAD) ** -STEEPNESS

    def recharged(self, sensor: int, before: float) -> None:
        """Note that a sensor's charge was set from outside. That is no overspending."""
        left = self._left[sensor]
        is_new = before <= 0 or left - before > _CHANGED * self._battery[sensor]
        scaled = left / self._steps_left if is_new else self._first_pace[sensor] * left / before
        self._first_pace[sensor] = scaled

    def applied(
        self, problem: Problem, settings: SelectionSettings, *, is_lost: bool
    ) -> tuple[Problem, Problem | None]:
        """Return the problem under the lifetime, and under `max_error` too its twin with prices.

        A lost track would outbid any price, so it gets whole counts, as do methods that know none.
        """
        limits = self._reserved(problem.limits)
        if is_lost or settings.method not in priced.METHODS:
            limits = limits.with_counts(self._counts(settings.horizon))
            if problem.accuracy and not is_lost:  # Fewer will do if they keep `max_error`.
                limits = replace(limits, counts=None, most=limits.counts)
            return problem.with_limits(limits), None
        with_prices = self._priced(problem.with_limits(limits))
        if problem.accuracy is None:
            return with_prices, None
        energy = problem.accuracy.energy * np.maximum(self.scarcity, _MAINS)
        accuracy = replace(problem.accuracy, energy=energy)
        return replace(problem, limits=limits, accuracy=accuracy), with_prices

    def at_pace(self, limits: Limits) -> Limits:
        """Return the limits with at most so many awake as keep the pace, for a plan of links."""
        limits = self._reserved(limits)
        return replace(limits, most=limits.with_counts(self._counts(len(limits.caps))).counts)

    def _reserved(self, limits: Limits) -> Limits:
        """Return the limits without the reserves, which dwindle to nothing.

        Each battery keeps a share of what it should hold, lest a lost target drain it. The network
        may borrow from the future, but ever less, so that it ends at its full pace.
        """
        ahead = np.maximum(self._steps_left - np.arange(1, len(limits.caps) + 1), 0)
        free = self._left - np.floor(_RESERVE * self._first_pace * ahead[:, None])
        caps = np.where(self._has_battery, np.clip(free, 0, limits.caps), limits.caps)
        kept = self._first_pace.sum() * ahead * (1 - _CREDIT * ahead / self._first_steps)
        room = np.maximum(np.floor(self._left.sum() - kept + 0.5), 0) + (~self._has_battery).sum()
        most = np.minimum(room, len(self._battery) if limits.most is None else limits.most)
        return replace(limits, caps=caps.astype(limits.caps.dtype), most=most.astype(int))

    def _counts(self, steps: int) -> Array:
        """Return whole counts (N,) that keep the pace on average, beside mains-powered sensors."""
        totals = np.floor(self._owed + self.paces.sum() * np.arange(steps + 1))
        return np.diff(totals).astype(int) + int((~self._has_battery).sum())

    def _priced(self, problem: Problem) -> Problem:
        """Return the problem with prices. Only a cost that falls with each reading suits them."""
        objective = problem.objective if problem.objective == "logdet" else "average"
        problem = replace(problem, objective=objective, accuracy=None)
        if self._model_plans < _MODEL_PLANS and self.paces.any():
            rate = _CAUTION * priced.shadow_price(problem, float(self.paces.sum()), self._dims)
            self._rate, self._model_plans = rate or self._rate, self._model_plans + (rate > 0)
        return replace(problem, prices=self._rate * self.scarcity)

    @property
    def overspent(self) -> Array:
        return self._has_battery & (self._leads < _ON_PACE)

    def note(self, awake: Array, *, is_priced: bool) -> None:
        """Take in the first step of a plan, (L,), and whether the prices decided it."""
        pace, scarcity = float(self.paces.sum()), self.scarcity
        self._owed = (self._owed + pace) % 1
        if is_priced and pace and self._model_plans >= _MODEL_PLANS:
            self._updates += 1
            memory = min(self._updates, _MEMORY * self.lifetime / self._dt) + _FEWEST / min(
                pace, 1.0
            )
            excess = scarcity @ awake / (scarcity @ self.paces) - 1
            self._rate *= np.exp(min(_ELASTICITY * excess / memory, _STEEPEST))
