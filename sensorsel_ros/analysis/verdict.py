"""A comparison's answer, in words: how few sensors do, and how far to believe it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from sensorsel_ros.analysis.dropped import MANY_GATED, sensors_named
from sensorsel_ros.analysis.runs import RECORDED, SIMULATED, Comparison, Run
from sensorsel_ros.common.arrays import CHI2_95, Array
from sensorsel_ros.common.errors import listing
from sensorsel_ros.common.numbers import figure, short
from sensorsel_ros.metrics.errors import metric_for
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.scenario.selection import BASELINES

NEAR_ENOUGH = 1.25
"""Times the error with all sensors on. Whoever needs another figure reads it from the table."""

_STRETCHES = 10  # of a run; errors last for seconds, so only long stretches are independent
_LEAST_STEPS = 4 * _STRETCHES
_CONFIDENCE = 0.95
_HONEST = (0.5, 1.75)  # times the honest NEES or NIS: deviations are then right within a third
_BROKEN = 9.0  # times the honest NEES or NIS: errors are then three times what the filter expects
_SHAKY = 4.0  # the same, at which they are twice that
_RIVALS = {"round_robin": "taking turns", "random": "choosing at random"}
_SPANS = (("years", 31_557_600), ("days", 86_400), ("h", 3600), ("min", 60))
_UNSEEN = (
    "Without truth, errors that look like a move of the target stay unseen, so the real ones "
    "are larger"
)
_MOSTLY = 0.5  # of a sensor's readings; with more dropped, its setup is wrong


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
    runs = comparison.all_runs
    fewer = [run for run in runs if run.policy.method != "all"]
    planned = [run for run in fewer if run.policy.method not in (*BASELINES, RECORDED)]
    how_few, enough = _how_few(comparison, fewer)
    limited = [_at_limit(comparison, run, planned) for run in planned if run.policy.max_error]
    on_turns, over_turns = _against(comparison, planned, "round_robin")
    on_random, over_random = _against(comparison, planned, "random")
    if on_turns and over_random != -1:  # Taking turns is the harder to beat.
        on_random = ""
    trust, is_honest = _trust(comparison, enough or comparison.runs[0])
    run = enough or min(fewer or comparison.runs, key=lambda one: _error(comparison, one))
    run = comparison.runs[0] if _breakage(comparison) else run
    caution = _caution(comparison, enough)
    leads = [over_turns, over_random]
    advice = _advice(comparison, enough, is_honest, leads, is_compared=bool(on_turns))
    text = [*comparison.doubts, how_few, *limited, on_turns, on_random, trust]
    text += [_learnt(comparison), f"Next: {advice}"]
    beats_turns = None if over_turns is None else over_turns == 1
    return Verdict(list(filter(None, text)), enough, beats_turns, is_honest, run, caution)


def _caution(comparison: Comparison, enough: Run | None) -> str:
    """A covariance that is too large does no harm to the other figures."""
    run = enough or comparison.runs[0]
    if comparison.doubts:
        return "the truth is in doubt"
    if _breakage(comparison):
        return "tracking goes wrong even with every sensor on"
    misfit, is_gated = _misfit(comparison, run), run.gated > MANY_GATED
    if misfit is None or misfit > _HONEST[1] or (is_gated and not comparison.has_truth):
        return "the scenario does not fit the readings"
    if comparison.all_on and (_misfit(comparison, comparison.all_on) or 0) > _SHAKY:
        return "the run with every sensor on, which the others are judged by, is overconfident"
    return ""


def _error(comparison: Comparison, run: Run) -> float:
    """Return the RMSE or GOSPA, or without truth the error that is to be expected."""
    if comparison.has_truth:
        return run.summary.error or 0.0
    if comparison.doubt is not None and run.summary.rmse is not None:
        return float(np.sqrt(run.summary.rmse**2 + comparison.doubt))
    traces = np.einsum("tii->t", run.history.covariances)
    return float(np.sqrt(traces.mean())) if len(traces) else 0.0


def _misfit(comparison: Comparison, run: Run) -> float | None:
    """Return the NEES over its honest value. Without truth, the worst of what stands in for it."""
    dims = run.history.scenario.motion.dims
    if comparison.has_truth and run.summary.nees is not None:
        return run.summary.nees / dims
    nees = _estimated_nees(comparison, run)
    return max(filter(None, [run.summary.nis, run.held_out, nees and nees / dims]), default=None)


def _estimated_nees(comparison: Comparison, run: Run) -> float | None:
    is_known = comparison.doubt is not None and run.summary.nees is not None
    return (run.summary.nees or 0.0) + run.unseen_nees if is_known else None


def _learnt(comparison: Comparison) -> str:
    found = max(comparison.all_runs, key=lambda run: run.per_step).learnt
    return f"The filter learnt as it ran that {listing(found, 3)}." if found else ""


def _breakage(comparison: Comparison) -> str:
    """Say why the run with all sensors on is no yardstick, if it is none.

    Gated readings are no harm only where the truth shows that the rest gave an honest track.
    """
    if not (run := comparison.all_on) or (misfit := _misfit(comparison, run)) is None:
        return ""
    reasons = []
    if run.gated > MANY_GATED and (misfit > _HONEST[1] or not comparison.has_truth):
        reasons.append(f"{run.gated:.0%} of the readings were gated")
    if misfit > _BROKEN:
        what = "its errors" if comparison.has_truth else "the readings' residuals"
        reasons.append(f"{what} are {misfit**0.5:.1f} times what the filter expects")
    return ", and ".join(reasons)


def _how_few(comparison: Comparison, candidates: list[Run]) -> tuple[str, Run | None]:
    total = len(comparison.runs[0].summary.activations)
    error = comparison.metric.name if comparison.has_truth else "an expected error of"
    least = _error(comparison, comparison.all_on) if comparison.all_on else None
    if not candidates:
        return f"With every sensor on, it tracks with {error} {figure(least)} m.", None
    if breakage := _breakage(comparison):
        text = "No count can be recommended, as tracking goes wrong with every sensor on"
        return f"{text}: {breakage}.", None
    near = [run for run in candidates if least and _error(comparison, run) <= NEAR_ENOUGH * least]
    best = min(near, key=lambda run: (round(run.energy, 9), _error(comparison, run)), default=None)
    run = best or min(candidates, key=lambda run: _error(comparison, run))
    own = _error(comparison, run)
    text = f"{short(run.per_step)} of {total} sensors a step"
    text += " will do: " if best else ": " if len(candidates) == 1 else " is the best tried: "
    text += f"{error} {figure(own)} m"
    if run.policy.method not in (RECORDED, SIMULATED):
        text += f" with {run.policy if run.policy.max_error else run.policy.method}"
    if least:
        text += f", against {figure(least)} m with all on ({own / least - 1:+.0%})"
    return f"{text}. That saves {run.saving:.0%} of the energy.", best


def _at_limit(comparison: Comparison, run: Run, planned: list[Run]) -> str:
    """Set a run under `max_error` beside the cheapest fixed count that tracks as well."""
    text = f"Within {run.policy.max_error:g} m takes {short(run.per_step)} a step"
    fixed = [one for one in planned if not one.policy.max_error and one.energy]
    fixed = [one for one in fixed if _error(comparison, one) <= _error(comparison, run)]
    if rival := min(fixed, key=lambda one: one.energy, default=None):
        change = run.energy / rival.energy - 1
        text += f", {abs(change):.0%} {'more' if change > 0 else 'less'} energy than "
        text += f"{rival.policy.sensors} a step, the cheapest count that tracks as well"
    kept = f" The true error kept the limit in {run.held or 0:.0%} of the steps."
    return f"{text}. Batteries last {life_in_words(run)}.{kept * comparison.has_truth}"


def life_in_words(run: Run) -> str:
    if (seconds := run.battery_life) is None:
        return f"{short(1 / (1 - run.saving))} times all on" if run.energy else "for ever"
    unit, length = next((one for one in _SPANS if seconds >= 2 * one[1]), ("s", 1))
    return f"{short(seconds / length)} {unit}"


def _against(comparison: Comparison, planned: list[Run], method: str) -> tuple[str, int | None]:
    """Compare planning with a baseline at the same count. The lead is 1, 0 or -1, if known."""
    rivals = {run.policy[1:]: run for run in comparison.all_runs if run.policy.method == method}
    ours = next((run for run in planned if run.policy[1:] in rivals), None)
    if ours is None:
        return "", None
    theirs, name = rivals[ours.policy[1:]], _RIVALS[method]
    squares = np.array([run.history.errors(comparison.reference)[0] ** 2 for run in (ours, theirs)])
    squares = squares[:, np.isfinite(squares).all(axis=0)]
    own, other = (
        run.summary.error if comparison.doubt is None else _error(comparison, run)
        for run in (ours, theirs)
    )
    figures = f"{figure(own)} m against {figure(other)} m"
    figures += f" at {short(ours.per_step)} a step"
    if squares.shape[1] < _LEAST_STEPS:
        return f"The run is too short to tell planning from {name}: {figures}.", None
    lead = _lead(squares[1] - squares[0])
    if not lead:
        return f"Planning and {name} differ by no more than chance could: {figures}.", 0
    outcome = "beats" if lead > 0 else "loses to"
    return f"Planning {outcome} {name} by more than chance: {figures}.", lead


def _lead(gains: Array) -> int:
    """Return the sign of a series' mean, or 0 if a t-test over its stretches leaves that open."""
    means = np.array([part.mean() for part in np.array_split(gains, _STRETCHES)])
    doubt = stdtrit(_STRETCHES - 1, (1 + _CONFIDENCE) / 2) * means.std(ddof=1) / _STRETCHES**0.5
    return int(np.sign(means.mean())) if abs(means.mean()) > doubt else 0


def _trust(comparison: Comparison, run: Run) -> tuple[str, bool | None]:
    summary, dims = run.summary, run.history.scenario.motion.dims
    if (ratio := _misfit(comparison, run)) is None:
        return "Nothing was fused, so the covariance cannot be judged.", None
    if comparison.has_truth and summary.nees is not None:
        nees = run.history.each_error(comparison.reference)[1]
        inside = np.mean(nees[np.isfinite(nees)] <= CHI2_95[dims])
        evidence = f"its 95% region holds the truth in {inside:.0%} of the steps"
        evidence += f" (NEES {figure(summary.nees)})"
    elif (gated := max(run.gated, (comparison.all_on or run).gated)) > MANY_GATED:
        evidence = f"{gated:.0%} of the readings were gated, and NIS counts only the others"
        return f"The covariance cannot be trusted: {evidence}.", False
    else:
        evidence = f"NIS is {figure(summary.nis)}"
        evidence += f", and {figure(run.held_out)} for readings held out" * bool(run.held_out)
        if estimated := _estimated_nees(comparison, run):
            evidence += f"; NEES by the smoothed path is {figure(estimated)}"
        evidence += f". {_UNSEEN}"
    if ratio > _HONEST[1]:
        return f"The covariance is too small to trust: {evidence}.", False
    if ratio < _HONEST[0]:
        return f"The covariance is larger than need be: {evidence}.", False
    finding = "can be trusted" if comparison.has_truth else "fits the readings"
    return f"The covariance {finding}: {evidence}.", True


def _advice(
    comparison: Comparison,
    enough: Run | None,
    is_honest: bool | None,
    leads: list[int | None],
    *,
    is_compared: bool,
) -> str:
    if comparison.doubts:
        return "mend the truth, as all the figures rest on it."
    run = max(comparison.runs, key=lambda run: run.per_step)  # It saw most of the readings.
    if run.policy.method == SIMULATED:
        return "try another --method or --count, or analyze a recording of your own site."
    suspects = [one.sensor for one in run.dropped if one.sensor and one.share > _MOSTLY]
    if suspects := list(dict.fromkeys([*suspects, *run.summary.faults])):
        names = sensors_named(suspects, 5)
        return f"check the position, unit and frame of {names}; see the notes, and calibrate's."
    if not is_honest or -1 in leads or _caution(comparison, enough) or _learnt(comparison):
        if not comparison.has_truth and comparison.doubt is None:
            return "record a run with ground truth, and fit the noise with sensorsel calibrate."
        return "fit the figures with sensorsel calibrate, and analyze another run with the result."
    if comparison.audit:
        return "record with every sensor on, to learn what other counts would give."
    if not comparison.all_on or not (is_compared or enough):
        return "leave out --method, to see how few sensors do and whether planning pays."
    if not enough:
        return "try more sensors a step with --count, or accept this error for the energy."
    count = f"count: {enough.policy.sensors}" if enough.policy.sensors else "these limits"
    count = f"max_error: {enough.policy.max_error:g}" if enough.policy.max_error else count
    is_baseline = enough.policy.method in BASELINES
    count += f" and method: {enough.policy.method}" * is_baseline
    turns = " Taking turns would do about as well." * (leads[0] == 0 and not is_baseline)
    return f"put {count} in the scenario's selection, and try it with sensorsel replay.{turns}"
