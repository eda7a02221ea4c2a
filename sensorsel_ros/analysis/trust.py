"""Whether a run's covariance, and a comparison's other figures, can be believed."""

import numpy as np

from sensorsel_ros.analysis.dropped import MANY_GATED
from sensorsel_ros.analysis.runs import RECORDED, SIMULATED, Comparison, Run
from sensorsel_ros.common.arrays import CHI2_95
from sensorsel_ros.common.numbers import figure

_HONEST = (0.5, 1.75)  # times the honest NEES or NIS: deviations are then right within a third
_BROKEN = 9.0  # times the honest NEES or NIS: errors are then three times what the filter expects
_SHAKY = 4.0  # the same, at which they are twice that
_UNSEEN = (
    "Without truth, errors that look like a move of the target stay unseen, so the real ones "
    "are larger"
)


def misfit(comparison: Comparison, run: Run) -> float | None:
    """Return the NEES over its honest value. Without truth, the worst of what stands in for it."""
    dims = run.history.scenario.motion.dims
    if comparison.has_truth and run.summary.nees is not None:
        return run.summary.nees / dims
    nees = _estimated_nees(comparison, run)
    return max(filter(None, [run.summary.nis, run.held_out, nees and nees / dims]), default=None)


def _estimated_nees(comparison: Comparison, run: Run) -> float | None:
    is_known = comparison.doubt is not None and run.summary.nees is not None
    return (run.summary.nees or 0.0) + run.unseen_nees if is_known else None


def breakage(comparison: Comparison) -> str:
    """Say why the run with all sensors on is no yardstick, if it is none.

    Gated readings are no harm only where the truth shows that the rest gave an honest track.
    """
    if not (run := comparison.all_on) or (ratio := misfit(comparison, run)) is None:
        return ""
    reasons = []
    if run.gated > MANY_GATED and (ratio > _HONEST[1] or not comparison.has_truth):
        reasons.append(f"{run.gated:.0%} of the readings were gated")
    if ratio > _BROKEN:
        what = "its errors" if comparison.has_truth else "the readings' residuals"
        reasons.append(f"{what} are {ratio**0.5:.1f} times what the filter expects")
    return ", and ".join(reasons)


def caution(comparison: Comparison, run: Run) -> str:
    """Say why the figures are not to be relied on, if they are not.

    A covariance that is too large does no harm to the other figures.
    """
    if comparison.truth_warnings:
        return "the truth is in doubt"
    if breakage(comparison):
        return "tracking goes wrong even with every sensor on"
    ratio = misfit(comparison, run)
    is_gated = run.gated > MANY_GATED and not comparison.has_truth
    if ratio is None or ratio > _HONEST[1] or is_gated or _usual_misfit(comparison) > _HONEST[1]:
        return "the scenario does not fit the readings"
    if comparison.all_on and (misfit(comparison, comparison.all_on) or 0) > _SHAKY:
        return "the run with every sensor on, which the others are judged by, is overconfident"
    return ""


def _usual_misfit(comparison: Comparison) -> float:
    """All runs share one model. If most show it to be wrong, one that fits was only lucky."""
    ratios = [ratio for run in comparison.all_runs if (ratio := misfit(comparison, run))]
    return float(np.median(ratios)) if ratios else 0.0


def of_covariance(comparison: Comparison, run: Run) -> tuple[str, bool | None]:
    """Return a sentence on a run's covariance, and whether that is honest, if this can be told."""
    if (ratio := misfit(comparison, run)) is None:
        return "Nothing was fused, so the covariance cannot be judged.", None
    is_named = len(comparison.all_runs) > 1 and run.policy.method not in (RECORDED, SIMULATED)
    whose = f" That is of the run {run.policy}." if is_named else ""
    gated = max(run.gated, (comparison.all_on or run).gated)
    if gated > MANY_GATED and not comparison.has_truth:
        evidence = f"{gated:.0%} of the readings were gated, and NIS counts only the others"
        return f"The covariance cannot be trusted: {evidence}.", False

    evidence = _evidence(comparison, run)
    if ratio > _HONEST[1]:
        return f"The covariance is too small to trust: {evidence}.{whose}", False
    worst = max(comparison.all_runs, key=lambda one: misfit(comparison, one) or 0.0)
    worst_ratio = misfit(comparison, worst) or 0.0
    is_shaky = comparison.all_on and (misfit(comparison, comparison.all_on) or 0) > _SHAKY
    if breakage(comparison) or is_shaky or _usual_misfit(comparison) > _HONEST[1]:
        return (
            f"The covariance is not to be relied on. In the run {run.policy}, {evidence}. But in "
            f"the run {worst.policy}, errors are {worst_ratio**0.5:.1f} times what it says."
        ), False
    if ratio < _HONEST[0]:
        return f"The covariance is larger than need be: {evidence}.{whose}", False
    finding = "can be trusted" if comparison.has_truth else "fits the readings"
    if worst_ratio > _HONEST[1]:
        whose += (
            f" In the run {worst.policy}, errors are {worst_ratio**0.5:.1f} times what it says."
        )
    return f"The covariance {finding}: {evidence}.{whose}", True


def _evidence(comparison: Comparison, run: Run) -> str:
    summary = run.summary
    if comparison.has_truth and summary.nees is not None:
        nees = run.history.each_error(comparison.reference)[1]
        inside = np.mean(nees[np.isfinite(nees)] <= CHI2_95[run.history.scenario.motion.dims])
        return (
            f"its 95% region holds the truth in {inside:.0%} of the steps "
            f"(NEES {figure(summary.nees)})"
        )
    evidence = f"NIS is {figure(summary.nis)}"
    if run.held_out:
        evidence += f", and {figure(run.held_out)} for readings held out"
    if estimated := _estimated_nees(comparison, run):
        evidence += f"; NEES by the smoothed path is {figure(estimated)}"
    return f"{evidence}. {_UNSEEN}"
