"""A comparison's answer in words: how few sensors suffice, how far to trust that, what to do."""

from dataclasses import dataclass

from sensorsel_ros.analysis.baselines import BaselineTest, Outcome, against_baseline
from sensorsel_ros.analysis.consistency import all_on_failure, judge_covariance, reason_for_caution
from sensorsel_ros.analysis.dropped import name_sensors
from sensorsel_ros.analysis.runs import (
    RECORDED,
    SIMULATED,
    SUFFICIENT_ERROR_RATIO,
    Comparison,
    Policy,
    Run,
)
from sensorsel_ros.common.errors import listing
from sensorsel_ros.common.numbers import duration, format_number, short
from sensorsel_ros.metrics.errors import metric_for
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.scenario.selection import BASELINES

_MAJORITY = 0.5  # of a sensor's readings or a run's steps; a trouble in more lies in the set-up


@dataclass(frozen=True)
class Verdict:
    """The sentences, and the same findings as values. None is for what cannot be told."""

    text: list[str]
    recommended: Run | None  # the cheapest run whose error is near that of all sensors
    beats_round_robin: bool | None  # whether planning does, significantly
    is_consistent: bool | None  # whether the featured run's covariance matches its errors
    featured_run: Run  # that the text speaks of: the recommended one, or else the best tried
    caution: str  # why the results are not to be relied on; empty if they are


def explain_nees(dims: int) -> str:
    return (
        f"NEES is the squared error over what the filter expects of it: {dims} is consistent, and "
        "more is overconfident."
    )


def explain_metrics(scenario: Scenario) -> str:
    """Return the key under a table of results: what NEES, NIS and any GOSPA are."""
    nees = explain_nees(scenario.motion.dims)
    nis = (
        "NIS is the same for how far readings lie from the prediction. It needs no truth, "
        "and 1 is consistent."
    )
    return f"{nees} {nis} {metric_for(scenario).explanation}".rstrip()


def describe_battery_life(run: Run) -> str:
    """Return a duration or, without batteries, a multiple of the life with all sensors on."""
    if (seconds := run.battery_life) is not None:
        return duration(seconds)
    if not run.energy_per_step:
        return "for ever"
    return f"{short(1 / (1 - run.energy_saving))} times all on"


def verdict_of(comparison: Comparison) -> Verdict:
    candidates = [run for run in comparison.all_runs if run.policy.method != "all"]
    planned_runs = [run for run in candidates if run.policy.method not in (*BASELINES, RECORDED)]
    recommended, featured = _choose_runs(comparison, candidates)

    text = [
        *comparison.truth_warnings,
        _headline(comparison, candidates, featured, is_recommended=bool(recommended)),
        _describe_polling(comparison),
        _describe_sample(comparison),
    ]
    if recommended and recommended.slots_per_step and not recommended.policy.max_error:
        text.append(f"At that accuracy, {_describe_capacity(comparison, recommended)}.")
    for run in planned_runs:
        if run.policy.max_error:
            text.append(_describe_error_limit(comparison, run, planned_runs))

    round_robin = against_baseline(comparison, planned_runs, "round_robin")
    text.append(round_robin.sentence)
    if any(run.policy.links for run in planned_runs):
        second_baseline = against_baseline(comparison, planned_runs, "nearest")
        text.append(second_baseline.sentence)
    else:
        second_baseline = against_baseline(comparison, planned_runs, "random")
        # Round robin is harder to beat, so beside it only a loss to random is news.
        if not round_robin.sentence or second_baseline.outcome is Outcome.LOSS:
            text.append(second_baseline.sentence)

    covariance_sentence, is_consistent = judge_covariance(comparison, featured)
    caution = reason_for_caution(comparison, featured)
    has_lost = Outcome.LOSS in (round_robin.outcome, second_baseline.outcome)
    model_fits = bool(is_consistent) and not caution and not has_lost
    next_step = _next_step(comparison, recommended, round_robin, model_fits=model_fits)
    text += [covariance_sentence, _describe_learnt(comparison), f"Next: {next_step}"]

    beats_round_robin = None
    if round_robin.outcome is not None:
        beats_round_robin = round_robin.outcome is Outcome.WIN
    return Verdict(
        text=[sentence for sentence in text if sentence],
        recommended=recommended,
        beats_round_robin=beats_round_robin,
        is_consistent=is_consistent,
        featured_run=featured,
        caution=caution,
    )


def _choose_runs(comparison: Comparison, candidates: list[Run]) -> tuple[Run | None, Run]:
    """Return the cheapest candidate that comes near all sensors, if any, and the run to feature."""
    all_on = comparison.all_on
    if all_on and all_on_failure(comparison):
        return None, all_on
    if not candidates:
        return None, comparison.runs[0]
    error_of = comparison.error_of
    max_error = SUFFICIENT_ERROR_RATIO * error_of(all_on) if all_on else 0.0
    sufficient = [run for run in candidates if max_error and error_of(run) <= max_error]
    if not sufficient:
        return None, min(candidates, key=error_of)
    # Among costs that differ only by rounding, the error decides.
    cheapest = min(sufficient, key=lambda run: (round(run.cost, 9), error_of(run)))
    return cheapest, cheapest


def _headline(
    comparison: Comparison, candidates: list[Run], run: Run, *, is_recommended: bool
) -> str:
    """Return the first sentence: the featured run's rate, its error, and what it saves."""
    metric = comparison.metric.name if comparison.has_truth else "an expected error of"
    error = comparison.error_of(run)
    if not candidates:
        return f"With every sensor on, it tracks with {metric} {format_number(error)} m."
    if failure := all_on_failure(comparison):
        return (
            f"No count can be recommended, as tracking goes wrong with every sensor on: {failure}."
        )

    text = _describe_rate(run)
    if is_recommended:
        text += " will do"
    elif len(candidates) > 1:
        text += " is the best tried"
    text += f": {metric} {format_number(error)} m"
    if run.policy.method not in (RECORDED, SIMULATED):
        text += f" with {run.policy if run.policy.max_error else run.policy.method}"

    all_on = comparison.all_on
    if all_on and (all_on_error := comparison.error_of(all_on)):
        excess = error / all_on_error - 1
        text += f", against {format_number(all_on_error)} m with all on ({excess:+.0%})"
    if all_on and all_on.all_on_slots:
        return f"{text}. All on would take {short(all_on.all_on_slots)}."
    if all_on and comparison.polling:
        saving = max(1 - run.energy_per_step / all_on.energy_per_step, 0)
        return f"{text}. That saves {saving:.0%} of the log's polls."
    return f"{text}. That saves {run.energy_saving:.0%} of the energy."


def _describe_rate(run: Run) -> str:
    if run.slots_per_step is not None:
        return f"{short(run.slots_per_step)} exchanges a step"
    sensor_count = len(run.summary.activations)
    if run.policy.every > 1:
        seconds = short(run.policy.every * run.history.scenario.motion.dt)
        return f"1 of {sensor_count} sensors every {run.policy.every} steps ({seconds} s)"
    awake = run.sensors_per_step
    if awake >= 0.5:  # A lower rate keeps its digits, or it might read as 0.
        awake = round(awake, 1)
    return f"{short(awake)} of {sensor_count} sensors a step"


def _describe_capacity(comparison: Comparison, run: Run) -> str:
    """Say how many targets the channel holds, if each takes what one takes in this run."""
    assert run.slots_per_step
    links = run.policy.links
    if not run.policy.max_error:  # It may have fewer than the channel, which the first run has.
        links = next(other.policy.links for other in comparison.runs if other.policy.links)
    mean_target_count = len(run.history.tracks.steps) / len(run.history)
    slots_per_target = run.slots_per_step / max(mean_target_count, 1.0)
    capacity = int((links or 0) / slots_per_target)
    return (
        f"a target takes {short(slots_per_target, 2)} exchanges a step, so a channel of {links} "
        f"links holds about {capacity} such target{'' if capacity == 1 else 's'}"
    )


def _describe_polling(comparison: Comparison) -> str:
    polling = comparison.polling
    if not polling:
        return ""
    cycle_seconds = short(polling.cycle * comparison.scenario.motion.dt)
    return (
        f"The log was polled in turn, once round in {polling.cycle} steps. So each method could "
        f"choose only among a step's readings, {short(polling.links, 2)} on average, and all on is "
        f"the log itself. For a free choice, set motion.dt to {cycle_seconds}."
    )


def _describe_sample(comparison: Comparison) -> str:
    sample = comparison.playback.sample if comparison.playback else None
    if not sample:
        return ""
    return (
        f"The log is long, so this rests on {sample.stretches} segments spread over it: "
        f"{sample.steps} of its {sample.total} steps. With --whole, all are played."
    )


def _describe_error_limit(comparison: Comparison, run: Run, planned_runs: list[Run]) -> str:
    """Compare a run under `max_error` with the cheapest fixed count that tracks as well."""
    limit = f"Within {run.policy.max_error:g} m"
    kept = ""
    if comparison.has_truth:
        kept = f" The true error kept the limit in {run.limit_kept_share or 0:.0%} of the steps."
    if run.slots_per_step and run.unreached_share > _MAJORITY:
        return f"{limit} is out of reach with {run.policy.links} links.{kept}"
    if run.slots_per_step:
        return f"{limit}, {_describe_capacity(comparison, run)}.{kept}"

    text = f"{limit} takes {short(run.sensors_per_step)} a step"
    as_accurate = [
        fixed
        for fixed in planned_runs
        if not fixed.policy.max_error
        and fixed.energy_per_step
        and comparison.error_of(fixed) <= comparison.error_of(run)
    ]
    if as_accurate:
        cheapest = min(as_accurate, key=lambda fixed: fixed.energy_per_step)
        change = run.energy_per_step / cheapest.energy_per_step - 1
        text += (
            f", {abs(change):.0%} {'more' if change > 0 else 'less'} energy than "
            f"{short(cheapest.policy.rate)} a step, the cheapest count that tracks as well"
        )
    return f"{text}. Batteries last {describe_battery_life(run)}.{kept}"


def _describe_learnt(comparison: Comparison) -> str:
    """Say which parameters were corrected in the run that saw the most readings, if any."""
    learnt = max(comparison.all_runs, key=lambda run: run.sensors_per_step).learnt
    return f"The filter learnt as it ran that {listing(learnt, 3)}." if learnt else ""


def _next_step(
    comparison: Comparison, recommended: Run | None, round_robin: BaselineTest, *, model_fits: bool
) -> str:
    """Advise on the most basic trouble: the truth, then the sensors, the model and the settings."""
    if comparison.truth_warnings:
        return "mend the truth, as all the results rest on it."
    most_active_run = max(comparison.runs, key=lambda run: run.sensors_per_step)
    if most_active_run.policy.method == SIMULATED:
        return "try another --method or --count, or analyze a recording of your own site."
    if suspects := _suspect_sensors(most_active_run):
        names = name_sensors(suspects, 5)
        return f"check the position, unit and frame of {names}; see the notes, and calibrate's."
    if not model_fits or _describe_learnt(comparison):
        if not comparison.has_truth and comparison.reference_mse is None:
            return "record a run with ground truth, and fit the noise with sensorsel calibrate."
        return (
            "fit the parameters with sensorsel calibrate, and analyze another run with the result."
        )
    if comparison.audit:
        return "record with every sensor on, to learn what other counts would give."
    if not comparison.all_on or not (round_robin.sentence or recommended):
        return "leave out --method, to see how few sensors do and whether planning pays."
    channel_links = max(run.policy.links or 0 for run in comparison.runs)  # all that the user has
    if channel_links and (not recommended or (recommended.policy.links or 0) > channel_links):
        return "say what accuracy you need with --max-error, to learn how many targets fit."
    if not recommended:
        return "try more sensors a step with --count, or accept this error for the energy."

    policy = recommended.policy
    advice = (
        f"put {_describe_settings(policy)} in the scenario's selection, "
        "and try it with sensorsel replay."
    )
    if channel_links and not policy.max_error:
        return f"{advice} If a larger error will do, give it with --max-error."
    if round_robin.outcome is Outcome.TIE and policy.method not in BASELINES:
        return f"{advice} Taking turns would do about as well."
    return advice


def _suspect_sensors(run: Run) -> list[str]:
    """Return the sensors that lost most of their readings to one cause, or were found faulty."""
    mostly_dropped = [drop.sensor for drop in run.dropped if drop.sensor and drop.share > _MAJORITY]
    return list(dict.fromkeys([*mostly_dropped, *run.summary.faults]))


def _describe_settings(policy: Policy) -> str:
    """Return the keys of `selection` that give a policy, as a user would type them."""
    if policy.max_error:
        settings = [f"max_error: {policy.max_error:g}"]
    else:
        settings = [f"{key}: {value}" for key, value in policy.rate_settings.items()]
    if not settings:
        settings.append("these limits")
    if policy.method in BASELINES:
        settings.append(f"method: {policy.method}")
    return " and ".join(settings)
