"""The `selection` section: what to optimise, how, and under which constraints."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.model.events import MAX_HORIZON
from sensorsel_ros.scenario.sensors import find_sensors

# These limits keep a mistyped number from exhausting the planner's time or memory.
MAX_CONSTRAINTS = 10_000
MAX_SAMPLES = 1_000_000
MAX_LINKS = 100_000

OBJECTIVES = ("average", "final", "logdet", "information")
BASELINES = ("random", "round_robin", "nearest", "all")
"""Methods that follow a fixed rule, for comparison. No cross-check is added to their plans."""

METHODS = (  # Each is a module of sensorsel_ros.planning.methods.
    *("auto", "search", "exact", "exhaustive", "greedy"),
    *("top_k", "lp", "sdp", "joshi_boyd", "mo", "liu"),
    *BASELINES,
)

# A constraint has exactly one of these keys, which names its sensors.
_FORMS = ("coefficients", "cost", "group", "always_on", "always_off", "never_together")
_BOUNDS = ("at_most", "at_least", "exactly")


@dataclass(frozen=True, eq=False)
class Constraint:
    """A linear constraint on the 0/1 activations u of k sensors over a horizon of N steps:

        lower <= sum of coefficients * u <= upper.

    It holds in each step if `each_step` is set, and otherwise for the sum over the horizon.
    """

    name: str
    sensors: Array  # (k,) indices
    coefficients: Array  # (N, k)
    lower: float
    upper: float
    each_step: bool


@dataclass(frozen=True, eq=False)
class SelectionSettings:
    """The `selection` section, checked."""

    horizon: int  # N, the steps that are planned ahead
    count: tuple[int, ...] | None  # the awake sensors in each step; None leaves it free
    budget: int | None  # the default for a sensor's most activations in a horizon
    method: str
    objective: str
    weights: Array  # (N,), for `information`
    state_weights: Array  # (n,), for `final` and `average`
    constraints: tuple[Constraint, ...]
    seed: int
    samples: int  # randomisations of `sdp` and `liu`
    max_error: float | None  # metres, the root of the position covariance's trace
    lifetime: float | None  # seconds that the batteries must last
    links: int | None  # the most slots on the radio channel in a step
    limits_each_target: bool = False  # every listed target has a `max_error` of its own

    @property
    def saves_energy(self) -> bool:
        """Whether the planner saves energy, so that `count` is only an upper limit."""
        return bool(self.max_error or self.lifetime or self.limits_each_target)


def read_selection(
    entry: Entry, index: Mapping[str, int], state_size: int, default_horizon: int
) -> SelectionSettings:
    """Read the `selection` section. `index` maps sensor ids to indices."""
    entry.allow(
        *("horizon", "count", "budget", "method", "objective", "weights", "state_weights"),
        *("constraints", "seed", "samples", "max_error", "lifetime", "links"),
    )
    horizon = entry["horizon"].integer(default_horizon, least=1, most=MAX_HORIZON)
    items = entry["constraints"].items()
    if len(items) > MAX_CONSTRAINTS:
        raise entry["constraints"].error(f"has over {MAX_CONSTRAINTS:,}; merge them with patterns")
    return SelectionSettings(
        horizon=horizon,
        count=_read_count(entry["count"], horizon, len(index)),
        budget=entry["budget"].integer() if entry["budget"] else None,
        method=entry["method"].choice(METHODS, "auto"),
        objective=entry["objective"].choice(OBJECTIVES, "average"),
        weights=entry["weights"].spread(horizon, 1 / horizon, least=0),
        state_weights=entry["state_weights"].spread(state_size, 1.0, least=0),
        constraints=tuple(_read_constraint(item, index, horizon) for item in items),
        seed=entry["seed"].integer(0),
        samples=entry["samples"].integer(100, least=1, most=MAX_SAMPLES),
        max_error=entry["max_error"].number(least=1e-9, most=1e9) if entry["max_error"] else None,
        lifetime=entry["lifetime"].number(least=1e-3, most=1e12) if entry["lifetime"] else None,
        links=entry["links"].integer(least=1, most=MAX_LINKS) if entry["links"] else None,
    )


def _read_count(entry: Entry, horizon: int, sensor_count: int) -> tuple[int, ...] | None:
    """Return the number of awake sensors in each step, from one number or a list."""
    if not entry:
        return None
    items = entry.items() if entry.is_list else [entry] * horizon
    if len(items) != horizon:
        raise entry.error(f"has {len(items)} values; give one number, or {horizon}, one per step")
    counts = []
    for item in items:
        count = item.integer()
        if count > sensor_count:
            raise item.error(f"asks for {count} of {sensor_count} sensors; give at most that")
        counts.append(count)
    return tuple(counts)


def _read_constraint(entry: Entry, index: Mapping[str, int], horizon: int) -> Constraint:
    entry.allow("name", "per", *_FORMS, *_BOUNDS)
    forms = [form for form in _FORMS if form in entry.names()]
    if len(forms) != 1:
        raise entry.error(f"give exactly one of: {', '.join(_FORMS)}")
    form = forms[0]
    if form in ("coefficients", "cost"):
        sensors, coefficients = _read_coefficients(entry[form], index, horizon)
    else:
        sensors = find_sensors(entry[form], index)
        coefficients = np.ones((horizon, len(sensors)))
    implied_bounds = {
        "always_on": (len(sensors), inf),
        "always_off": (-inf, 0),
        "never_together": (-inf, 1),
    }
    if form in implied_bounds:
        entry.allow("name", form)
    lower, upper = implied_bounds.get(form) or _read_bounds(entry)
    default_per = "horizon" if form == "coefficients" else "step"
    per = entry["per"].choice(("step", "horizon"), default_per)
    name = f"{entry.key} ({entry['name'].text(form)})"
    return Constraint(name, np.array(sensors), coefficients, lower, upper, per == "step")


def _read_coefficients(
    entry: Entry, index: Mapping[str, int], horizon: int
) -> tuple[list[int], Array]:
    """Return k sensors and their coefficients (horizon, k), from a mapping by id or pattern."""
    columns: dict[int, Array] = {}
    # Exact ids come last, so that they override patterns.
    for name in sorted(entry.names(), key=lambda name: name in index):
        column = entry[name].spread(horizon)
        columns.update(dict.fromkeys(find_sensors(entry[name], index, name), column))
    if not columns:
        raise entry.error("is empty; give a number for each sensor, such as {s1: 1, s2: 2}")
    return list(columns), np.array(list(columns.values())).T


def _read_bounds(entry: Entry) -> tuple[float, float]:
    has_inequality = bool(entry["at_most"] or entry["at_least"])
    if entry["exactly"] and not has_inequality:
        value = entry["exactly"].number()
        return value, value
    if entry["exactly"] or not has_inequality:
        raise entry.error("give at_most, at_least or both, or else exactly")
    lower = entry["at_least"].number(-inf)
    upper = entry["at_most"].number(inf)
    if lower > upper:
        raise entry["at_least"].error("is above at_most; swap them")
    return lower, upper
