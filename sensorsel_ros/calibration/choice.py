"""Choose the models, and the figures that residuals cannot give, by how the filter does."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from sensorsel_ros.calibration.held_out import Outcome, standard_errors
from sensorsel_ros.calibration.recipes import Fits, Recipe
from sensorsel_ros.scenario.scenario import parse_scenario

# Times the q of the true path. That is a floor, as a path is smoother than either model.
_AGILITIES = {"damped_velocity": (1.0, 3.0, 9.0, 27.0), "constant_velocity": (1.0, 3.0, 9.0)}
_AS_GOOD = 0.05  # in the score: the truth is then 5% less likely under a step's estimate
_FAR_BELOW, _LITTLE = 10.0, 1.2  # times the given q, which is a guess; times the least error
# Times a blocked spell's length. A wall comes between at once, and a quicker drift follows that.
_BLOCKED_SPELLS = (1.0, 1 / 3, 1 / 9)
_DRIFTS = ((1.0, 3.0), (2.0, 1.0), (2.0, 3.0))  # times the variance, times the time constant


def chosen_recipe(fits: Fits, recipe: Recipe, trial: Callable[[Recipe], Outcome]) -> Recipe:
    """Choose the error model, then the motion, then the drift."""

    def score(recipe: Recipe) -> float:
        return float(trial(recipe).scores.mean())

    if recipe.blocked:
        recipe = replace(recipe, agility=9.0)  # Lively enough not to decide the matter.
        spells = [replace(recipe, drift_time=share) for share in _BLOCKED_SPELLS]
        recipe = min([*spells, replace(recipe, blocked=())], key=score)
    motions = [replace(recipe, motion=m, agility=a) for m in fits.motions for a in _AGILITIES[m]]
    recipe = min([*motions, replace(recipe, motion=None, agility=1.0)], key=score)
    if recipe.motion and not fits.white_intensity:
        ladder = [other for other in motions if other.motion == recipe.motion]
        recipe = _livelier(fits, recipe, ladder, trial)
    # A short run hides part of a slow error in the fitted bias.
    if parse_scenario(fits.document(recipe)).catalogue.drifts[list(fits.samples)].any():
        others = [
            replace(recipe, drift_size=v, drift_time=t * recipe.drift_time) for v, t in _DRIFTS
        ]
        slower = min(others, key=score)
        if standard_errors(trial(recipe).scores - trial(slower).scores) > 1:
            recipe = slower
    return replace(recipe, hidden_error=trial(recipe).hidden_error())


def _livelier(
    fits: Fits, best: Recipe, ladder: Sequence[Recipe], trial: Callable[[Recipe], Outcome]
) -> Recipe:
    """Raise q while that costs little, as the next run may be livelier than this one.

    Too small a q loses the track, and too large a one only blurs it. One calm run is also weak
    evidence against the q that the scenario gave, so going far below that must really pay.
    """
    path_q, chosen = fits.motions[str(best.motion)]["q"], best
    for other in ladder[ladder.index(best) + 1 :]:
        is_as_good = trial(other).scores.mean() < trial(best).scores.mean() + _AS_GOOD
        is_far_below = chosen.agility * path_q < fits.given_intensity / _FAR_BELOW
        costs_little = trial(other).figures["rmse"] < _LITTLE * trial(best).figures["rmse"]
        if is_as_good or (is_far_below and costs_little):
            chosen = other
    return chosen
