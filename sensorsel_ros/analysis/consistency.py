"""Filter consistency: whether the runs' covariances match their errors, and what follows if not.

The NEES (normalised estimation error squared) of a consistent filter averages the number of
dimensions, and its NIS (normalised innovation squared) averages 1 a value. A run's variance ratio
is the measured statistic over that average. Its root says how many times larger the errors are
than the filter expects.
"""

import numpy as np

from sensorsel_ros.analysis.dropped import MAX_GATED_SHARE
from sensorsel_ros.analysis.runs import RECORDED, SIMULATED, Comparison, Run
from sensorsel_ros.common.arrays import CHI2_95
from sensorsel_ros.common.numbers import format_number

# Variance ratios. Between the first two, standard deviations are right within a third.
_MIN_CONSISTENT_RATIO = 0.5
_MAX_CONSISTENT_RATIO = 1.75
_OVERCONFIDENT_RATIO = 4.0  # Errors are twice what the filter expects.
_FAILED_RATIO = 9.0  # They are three times that.

_NO_TRUTH_CAVEAT = (
    "Without truth, errors that look like a move of the target stay unseen, so the real ones "
    "are larger"
)


def all_on_failure(comparison: Comparison) -> str:
    """Say why the run with all sensors on cannot serve as the benchmark, or return "" if it can.

    Many gated readings are harmless only where the truth shows that the track is consistent.
    """
    run = comparison.all_on
    if not run:
        return ""
    ratio = _variance_ratio(comparison, run)
    if ratio is None:
        return ""
    reasons = []
    is_confirmed_by_truth = comparison.has_truth and not ratio > _MAX_CONSISTENT_RATIO
    if run.gated_share > MAX_GATED_SHARE and not is_confirmed_by_truth:
        reasons.append(f"{run.gated_share:.0%} of the readings were gated")
    if ratio > _FAILED_RATIO:
        subject = "its errors" if comparison.has_truth else "the readings' residuals"
        reasons.append(f"{subject} are {ratio**0.5:.1f} times what the filter expects")
    return ", and ".join(reasons)


def reason_for_caution(comparison: Comparison, run: Run) -> str:
    """Say why the results about a run are not to be relied on, or return "" if they are.

    A covariance that is too large does no harm to the other results.
    """
    if comparison.truth_warnings:
        return "the truth is uncertain"
    if all_on_failure(comparison):
        return "tracking goes wrong even with every sensor on"
    ratio = _variance_ratio(comparison, run)
    if (
        ratio is None
        or ratio > _MAX_CONSISTENT_RATIO
        or (run.gated_share > MAX_GATED_SHARE and not comparison.has_truth)
        or _are_most_runs_inconsistent(comparison)
    ):
        return "the scenario does not fit the readings"
    if _is_all_on_overconfident(comparison):
        return "the run with every sensor on, which the others are judged by, is overconfident"
    return ""


def judge_covariance(comparison: Comparison, run: Run) -> tuple[str, bool | None]:
    """Return a sentence on a run's covariance, and whether it is consistent; None if unknown."""
    ratio = _variance_ratio(comparison, run)
    if ratio is None:
        return "Nothing was fused, so the covariance cannot be judged.", None
    gated_share = max(run.gated_share, (comparison.all_on or run).gated_share)
    if gated_share > MAX_GATED_SHARE and not comparison.has_truth:
        evidence = f"{gated_share:.0%} of the readings were gated, and NIS counts only the others"
        return f"The covariance cannot be trusted: {evidence}.", False

    evidence = _describe_statistics(comparison, run)
    which_run = ""
    if len(comparison.all_runs) > 1 and run.policy.method not in (RECORDED, SIMULATED):
        which_run = f" That is of the run {run.policy}."
    if ratio > _MAX_CONSISTENT_RATIO:
        return f"The covariance is too small to trust: {evidence}.{which_run}", False

    worst = max(comparison.all_runs, key=lambda rival: _variance_ratio(comparison, rival) or 0.0)
    worst_ratio = _variance_ratio(comparison, worst) or 0.0
    worst_case = f"the run {worst.policy}, errors are {worst_ratio**0.5:.1f} times what it says"
    if (
        all_on_failure(comparison)
        or _is_all_on_overconfident(comparison)
        or _are_most_runs_inconsistent(comparison)
    ):
        sentence = (
            f"The covariance is not to be relied on. In the run {run.policy}, {evidence}. "
            f"But in {worst_case}."
        )
        return sentence, False
    if ratio < _MIN_CONSISTENT_RATIO:
        return f"The covariance is larger than need be: {evidence}.{which_run}", False

    finding = "can be trusted" if comparison.has_truth else "fits the readings"
    sentence = f"The covariance {finding}: {evidence}.{which_run}"
    if worst_ratio > _MAX_CONSISTENT_RATIO:
        sentence += f" In {worst_case}."
    return sentence, True


def _variance_ratio(comparison: Comparison, run: Run) -> float | None:
    """Return NEES / dims. Without truth, return the largest of the ratios that stand in for it."""
    dims = run.history.scenario.motion.dims
    if comparison.has_truth and run.summary.nees is not None:
        return run.summary.nees / dims
    ratios = [run.summary.nis, run.held_out_nis]
    if nees := _nees_by_smoothed_path(comparison, run):
        ratios.append(nees / dims)
    return max((ratio for ratio in ratios if ratio), default=None)


def _nees_by_smoothed_path(comparison: Comparison, run: Run) -> float | None:
    """Estimate the NEES against the unknown truth, if the reference is a smoothed path."""
    if comparison.reference_mse is None or run.summary.nees is None:
        return None
    return run.summary.nees + run.reference_nees


def _is_all_on_overconfident(comparison: Comparison) -> bool:
    if not comparison.all_on:
        return False
    return (_variance_ratio(comparison, comparison.all_on) or 0) > _OVERCONFIDENT_RATIO


def _are_most_runs_inconsistent(comparison: Comparison) -> bool:
    """Test the median ratio. All runs share a model, so if most refute it, the rest were lucky."""
    ratios = [_variance_ratio(comparison, run) for run in comparison.all_runs]
    known_ratios = [ratio for ratio in ratios if ratio]
    return bool(known_ratios) and float(np.median(known_ratios)) > _MAX_CONSISTENT_RATIO


def _describe_statistics(comparison: Comparison, run: Run) -> str:
    summary = run.summary
    if comparison.has_truth and summary.nees is not None:
        _, nees = run.history.each_error(comparison.reference)
        threshold = CHI2_95[run.history.scenario.motion.dims]
        inside_share = np.mean(nees[np.isfinite(nees)] <= threshold)
        return (
            f"its 95% region holds the truth in {inside_share:.0%} of the steps "
            f"(NEES {format_number(summary.nees)})"
        )
    text = f"NIS is {format_number(summary.nis)}"
    if run.held_out_nis:
        text += f", and {format_number(run.held_out_nis)} for readings held out"
    if estimated_nees := _nees_by_smoothed_path(comparison, run):
        text += f"; NEES by the smoothed path is {format_number(estimated_nees)}"
    return f"{text}. {_NO_TRUTH_CAVEAT}"
