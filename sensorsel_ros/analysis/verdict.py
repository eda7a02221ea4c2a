"""A comparison's answer, in words: how few sensors do, and how far to believe it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from sensorsel_ros.analysis import trust
from sensorsel_ros.analysis.dropped import sensors_named
from sensorsel_ros.analysis.polling import Polling
from sensorsel_ros.analysis.runs import NEAR_ENOUGH, RECORDED, SIMULATED, Comparison, Run
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import listing
from sensorsel_ros.common.numbers import duration, figure, short
from sensorsel_ros.metrics.errors import metric_for
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.scenario.selection import BASELINES

_STRETCHES = 10  # of a run; errors last for seconds, so only long stretches are independent
_LEAST_STEPS = 4 * _STRETCHES
_CONFIDENCE = 0.95
_RIVALS = {
    "round_robin": "taking turns",
    "random": "choosing at random",
    "nearest": "asking the nearest",
}
_MOSTLY = 0.5  # of a sensor's readings or a run's steps; a trouble in more is one of the set-up


@dataclass(frozen=True)
class Verdict:
    """The sentences, and what they say for programs. None is for what cannot be told."""

    text: list[str]
    enough: Run | None  # the cheapest run that comes near all sensors
    beats_turns: bool | None  # by more than chance
    is_honest: bool | None  # the covariance
    run: Run  # the one that it speaks of: that, or else the best tried
    caution: str  # why its figures are not to be relied on, if they are not


def nees_explained(dims: int) -> str:
    return (
        f"NEES is the squared error over what the filter expects of it: {dims} is honest, and more "
        "is overconfident."
    )


def explanation(scenario: Scenario) -> str:
    nis = "NIS is the same for how far readings lie from the prediction. It needs no truth"
    text = f"{nees_explained(scenario.motion.dims)} {nis}, and 1 is honest."
    return f"{text} {metric_for(scenario).explanation}".rstrip()


def verdict_of(comparison: Comparison) -> Verdict:
    fewer = [run for run in comparison.all_runs if run.policy.method != "all"]
    planned = [run for run in fewer if run.policy.method not in (*BASELINES, RECORDED)]
    enough, run = _recommended(comparison, fewer)
    text = [*comparison.truth_warnings, _how_few(comparison, fewer, run, will_do=bool(enough))]
    text += [_of_polling(comparison), _of_sample(comparison)]
    if enough and enough.slots and not enough.policy.max_error:
        text.append(f"At that accuracy, {_capacity(comparison, enough)}.")
    text += [_at_limit(comparison, one, planned) for one in planned if one.policy.max_error]

    on_turns, over_turns = _against(comparison, planned, "round_robin")
    other = "nearest" if any(one.policy.links for one in planned) else "random"
    on_other, over_other = _against(comparison, planned, other)
    is_redundant = on_turns and other == "random" and over_other != -1  # Turns are harder to beat.
    text += [on_turns, "" if is_redundant else on_other]

    on_covariance, is_honest = trust.of_covariance(comparison, run)
    caution = trust.caution(comparison, run)
    is_sound = bool(is_honest) and not caution and -1 not in (over_turns, over_other)
    advice = _advice(comparison, enough, over_turns, is_sound=is_sound, is_compared=bool(on_turns))
    text += [on_covariance, _learnt(comparison), f"Next: {advice}"]
    beats_turns = None if over_turns is None else over_turns == 1
    return Verdict(list(filter(None, text)), enough, beats_turns, is_honest, run, caution)


def _recommended(comparison: Comparison, candidates: list[Run]) -> tuple[Run | None, Run]:
    """Return the cheapest run that comes near all sensors, if any, and the run to speak of."""
    all_on = comparison.all_on
    if all_on and trust.breakage(comparison):
        return None, all_on
    if not candidates:
        return None, comparison.runs[0]
    error_of = comparison.error_of
    most = NEAR_ENOUGH * error_of(all_on) if all_on else 0.0
    near = [run for run in candidates if most and error_of(run) <= most]
    enough = min(near, key=lambda run: (round(run.expense, 9), error_of(run)), default=None)
    return enough, enough or min(candidates, key=error_of)


def _learnt(comparison: Comparison) -> str:
    found = max(comparison.all_runs, key=lambda run: run.per_step).learnt
    return f"The filter learnt as it ran that {listing(found, 3)}." if found else ""


def _how_few(comparison: Comparison, candidates: list[Run], run: Run, *, will_do: bool) -> str:
    measure = comparison.metric.name if comparison.has_truth else "an expected error of"
    error = comparison.error_of(run)
    if not candidates:
        return f"With every sensor on, it tracks with {measure} {figure(error)} m."
    if breakage := trust.breakage(comparison):
        text = "No count can be recommended, as tracking goes wrong with every sensor on"
        return f"{text}: {breakage}."

    outcome = " will do" if will_do else "" if len(candidates) == 1 else " is the best tried"
    text = f"{_amount(run)}{outcome}: {measure} {figure(error)} m"
    if run.policy.method not in (RECORDED, SIMULATED):
        text += f" with {run.policy if run.policy.max_error else run.policy.method}"
    all_on = comparison.all_on
    if all_on and (least := comparison.error_of(all_on)):
        text += f", against {figure(least)} m with all on ({error / least - 1:+.0%})"
    if all_on and all_on.full_slots:
        return f"{text}. All on would take {short(all_on.full_slots)}."
    if all_on and comparison.polling:
        return (
            f"{text}. That saves {max(1 - run.energy / all_on.energy, 0):.0%} of the log's polls."
        )
    return f"{text}. That saves {run.saving:.0%} of the energy."


def _amount(run: Run) -> str:
    total = len(run.summary.activations)
    if run.slots is not None:
        return f"{short(run.slots)} exchanges a step"
    if run.policy.every > 1:
        seconds = short(run.policy.every * run.history.scenario.motion.dt)
        return f"1 of {total} sensors every {run.policy.every} steps ({seconds} s)"
    awake = run.per_step if run.per_step < 0.5 else round(run.per_step, 1)
    return f"{short(awake)} of {total} sensors a step"


def _capacity(comparison: Comparison, run: Run) -> str:
    """Say how many targets the channel holds, if each takes what one takes in this run."""
    assert run.slots
    links = run.policy.links if run.policy.max_error else comparison.runs[0].policy.links
    targets = len(run.history.tracks.steps) / len(run.history)
    each = run.slots / max(targets, 1.0)
    held = int((links or 0) / each)
    return (
        f"a target takes {short(each, 2)} exchanges a step, so a channel of {links} links holds "
        f"about {held} such target{'' if held == 1 else 's'}"
    )


def _of_polling(comparison: Comparison) -> str:
    if not (polling := comparison.polling):
        return ""
    seconds = short(polling.cycle * comparison.runs[0].history.scenario.motion.dt)
    return (
        f"The log was polled in turn, once round in {polling.cycle} steps. So each method could "
        f"choose only among a step's readings, {short(polling.links, 2)} on average, and all on is "
        f"the log itself. For a free choice, set motion.dt to {seconds}."
    )


def _of_sample(comparison: Comparison) -> str:
    if not (comparison.playback and (sample := comparison.playback.sample)):
        return ""
    return (
        f"The log is long, so this rests on {sample.stretches} stretches spread over it: "
        f"{sample.steps} of its {sample.total} steps. With --whole, all are played."
    )


def _at_limit(comparison: Comparison, run: Run, planned: list[Run]) -> str:
    """Set a run under `max_error` beside the cheapest fixed count that tracks as well."""
    limit = f"Within {run.policy.max_error:g} m"
    kept = f" The true error kept the limit in {run.held or 0:.0%} of the steps."
    kept = kept if comparison.has_truth else ""
    if run.slots and run.unreached > _MOSTLY:
        return f"{limit} is out of reach with {run.policy.links} links.{kept}"
    if run.slots:
        return f"{limit}, {_capacity(comparison, run)}.{kept}"
    text = f"{limit} takes {short(run.per_step)} a step"
    fixed = [one for one in planned if not one.policy.max_error and one.energy]
    fixed = [one for one in fixed if comparison.error_of(one) <= comparison.error_of(run)]
    if rival := min(fixed, key=lambda one: one.energy, default=None):
        change = run.energy / rival.energy - 1
        text += f", {abs(change):.0%} {'more' if change > 0 else 'less'} energy than "
        text += f"{short(rival.policy.rate)} a step, the cheapest count that tracks as well"
    return f"{text}. Batteries last {life_in_words(run)}.{kept}"


def life_in_words(run: Run) -> str:
    if (seconds := run.battery_life) is None:
        return f"{short(1 / (1 - run.saving))} times all on" if run.energy else "for ever"
    return duration(seconds)


def _against(comparison: Comparison, planned: list[Run], method: str) -> tuple[str, int | None]:
    """Compare planning with a baseline at the same count. The lead is 1, 0 or -1, if known."""
    rivals = {run.policy[1:]: run for run in comparison.all_runs if run.policy.method == method}
    ours = next((run for run in planned if run.policy[1:] in rivals), None)
    if ours is None:
        return "", None
    theirs, name = rivals[ours.policy[1:]], _RIVALS[method]
    polling = comparison.polling
    if polling and not ours.policy.max_error and not _had_choice(polling, ours):
        return f"The log leaves nothing to choose, so planning cannot be set against {name}.", None
    squares = np.array([run.history.errors(comparison.reference)[0] ** 2 for run in (ours, theirs)])
    squares = squares[:, np.isfinite(squares).all(axis=0)]
    has_own_error = comparison.has_truth or comparison.doubt is not None
    own, other = (
        comparison.error_of(run) if has_own_error else run.summary.error for run in (ours, theirs)
    )
    rate = f"{short(ours.per_step)} a step" if ours.slots is None else _amount(ours)
    figures = f"{figure(own)} m against {figure(other)} m at {rate}"
    if squares.shape[1] < _LEAST_STEPS:
        return f"The run is too short to tell planning from {name}: {figures}.", None
    lead = _lead(squares[1] - squares[0])
    if not lead:
        return f"Planning and {name} differ by no more than chance could: {figures}.", 0
    outcome = "beats" if lead > 0 else "loses to"
    return f"Planning {outcome} {name} by more than chance: {figures}.", lead


def _had_choice(polling: Polling, run: Run) -> bool:
    """Tell whether a polled log's steps offer a good deal more than a run took of them."""
    offered = polling.links if run.policy.links else polling.sensors
    return offered >= max(run.policy.rate, 1) + 0.5


def _lead(gains: Array) -> int:
    """Return the sign of a series' mean, or 0 if a t-test over its stretches leaves that open."""
    means = np.array([part.mean() for part in np.array_split(gains, _STRETCHES)])
    doubt = stdtrit(_STRETCHES - 1, (1 + _CONFIDENCE) / 2) * means.std(ddof=1) / _STRETCHES**0.5
    return int(np.sign(means.mean())) if abs(means.mean()) > doubt else 0


def _advice(
    comparison: Comparison,
    enough: Run | None,
    over_turns: int | None,
    *,
    is_sound: bool,
    is_compared: bool,
) -> str:
    if comparison.truth_warnings:
        return "mend the truth, as all the figures rest on it."
    run = max(comparison.runs, key=lambda run: run.per_step)  # It saw most of the readings.
    if run.policy.method == SIMULATED:
        return "try another --method or --count, or analyze a recording of your own site."
    suspects = [one.sensor for one in run.dropped if one.sensor and one.share > _MOSTLY]
    if suspects := list(dict.fromkeys([*suspects, *run.summary.faults])):
        names = sensors_named(suspects, 5)
        return f"check the position, unit and frame of {names}; see the notes, and calibrate's."
    if not is_sound or _learnt(comparison):
        if not comparison.has_truth and comparison.doubt is None:
            return "record a run with ground truth, and fit the noise with sensorsel calibrate."
        return "fit the figures with sensorsel calibrate, and analyze another run with the result."
    if comparison.audit:
        return "record with every sensor on, to learn what other counts would give."
    if not comparison.all_on or not (is_compared or enough):
        return "leave out --method, to see how few sensors do and whether planning pays."
    channel = max(run.policy.links or 0 for run in comparison.runs)  # the most that the user has
    if channel and (not enough or (enough.policy.links or 0) > channel):
        return "say what accuracy you need with --max-error, to learn how many targets fit."
    if not enough:
        return "try more sensors a step with --count, or accept this error for the energy."
    policy = enough.policy
    keys = {"max_error": f"{policy.max_error:g}"} if policy.max_error else policy.keys
    is_baseline = policy.method in BASELINES
    settings = [f"{key}: {value}" for key, value in keys.items()] or ["these limits"]
    settings += [f"method: {policy.method}"] if is_baseline else []
    advice = f"put {' and '.join(settings)} in the scenario's selection, "
    advice += "and try it with sensorsel replay."
    if channel and not policy.max_error:
        return f"{advice} If a larger error will do, give it with --max-error."
    is_tie = over_turns == 0 and not is_baseline
    return f"{advice} Taking turns would do about as well." if is_tie else advice
