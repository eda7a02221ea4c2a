"""The choices that statistics alone cannot make, which are made by how the filter does."""

from collections.abc import Sequence
from dataclasses import replace

from sensorsel_ros.calibration.held_out import standard_errors
from sensorsel_ros.calibration.recipes import Fits, Recipe
from sensorsel_ros.calibration.trials import AS_GOOD, Trials

# Times the q of the true path. That is a floor, as a path is smoother than either model.
_AGILITIES = {"damped_velocity": (1.0, 3.0, 9.0, 27.0), "constant_velocity": (1.0, 3.0, 9.0)}
_FAR_BELOW, _LITTLE = 10.0, 1.2  # times the given q, which is a guess; times the least error
# Times a blocked spell's length. A wall comes between at once, and a quicker drift follows that.
_SPELLS = (1.0, 1 / 3, 1 / 9)
_DRIFTS = ((1.0, 3.0), (2.0, 1.0), (2.0, 3.0))  # times the variance, times the time constant


def chosen_recipe(fits: Fits, recipe: Recipe, trial: Trials, *, is_blind: bool) -> Recipe:
    """Choose the error model, then the motion, then the drift. Without truth it `is_blind`."""
    if recipe.blocked:
        recipe = replace(recipe, agility=9.0)  # Lively enough not to decide the matter.
        spells = [replace(recipe, drift_time=share) for share in _SPELLS]
        # Broad errors predict a sleeping sensor well even from a poor track. They cannot compete.
        recipe = trial.best(spells + [replace(recipe, blocked=())] * (not is_blind))
    motions = [replace(recipe, motion=m, agility=a) for m in fits.motions for a in _AGILITIES[m]]
    recipe = trial.best([*motions, replace(recipe, motion=None, agility=1.0)])
    if recipe.motion and not fits.white_intensity:
        ladder = [other for other in motions if other.motion == recipe.motion]
        recipe = _livelier(fits, recipe, ladder, trial)
    # A short run hides part of a slow error in the fitted bias.
    if fits.scenario(recipe).catalogue.drifts[list(fits.samples)].any():
        others = [
            replace(recipe, drift_size=v, drift_time=t * recipe.drift_time) for v, t in _DRIFTS
        ]
        if is_blind and not recipe.blocked:  # A fitted path hides more, and no reading shows that.
            # On a large site the target rests for long, and its shadows then seem to last.
            times = [others[-1].drift_time * share for share in _SPELLS[: 3 if fits.is_wide else 1]]
            recipe = trial.best([replace(others[-1], drift_time=one) for one in times])
            return replace(recipe, hidden_error=trial(recipe).hidden_error())
        slower = trial.best(others)
        if standard_errors(trial(recipe).scores - trial(slower).scores) > 1:
            recipe = slower
    return replace(recipe, hidden_error=trial(recipe).hidden_error())


def _livelier(fits: Fits, best: Recipe, ladder: Sequence[Recipe], trial: Trials) -> Recipe:
    """Raise q while that costs little, as the next run may be livelier than this one.

    Too small a q loses the track, and too large a one only blurs it. One calm run is also weak
    evidence against the q that the scenario gave, so going far below that must really pay.
    """
    path_q, chosen = fits.motions[str(best.motion)]["q"], best
    for other in ladder[ladder.index(best) + 1 :]:
        is_as_good = trial(other).scores.mean() < trial(best).scores.mean() + AS_GOOD
        is_far_below = chosen.agility * path_q < fits.given_intensity / _FAR_BELOW
        costs_little = trial(other).figures["rmse"] < _LITTLE * trial(best).figures["rmse"]
        if is_as_good or (is_far_below and costs_little):
            chosen = other
    return chosen
