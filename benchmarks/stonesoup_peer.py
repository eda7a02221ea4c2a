"""Stone Soup's sensor managers on one of our problems.

They plan one step at a time and know no constraints, so sensors that have spent their budget are
withheld. For brute force, each of `count` slots chooses a sensor. The greedy manager scores each
sensor alone, and the best are kept. The reward is our true one-step objective, correlation
included, in plain NumPy: cheaper and better informed than Stone Soup's own.
"""

from datetime import datetime

import numpy as np
from scipy.linalg import block_diag
from stonesoup.base import Property
from stonesoup.sensormanager import BruteForceSensorManager, GreedySensorManager
from stonesoup.sensormanager.action import Action, Actionable

from sensorsel_ros import InputError

MAX_COMBINATIONS = 1_000_000


class Wake(Action):
    def act(self, current_time, timestamp, init_value, **kwargs):
        return self.target_value


class Slot(Actionable):
    """Something that wakes one of several sensors."""

    choices: list = Property()

    def actions(self, timestamp, start_timestamp=None):
        return [[Wake(generator=None, end_time=timestamp, target_value=i) for i in self.choices]]

    def validate_timestamp(self):
        return True


def manage(scenario, problem, kind):
    """Return the schedule that a manager chooses."""
    total, (count, *_) = len(problem.ids), scenario.selection.count
    if kind == "brute" and total**count > MAX_COMBINATIONS:
        raise InputError("too many combinations")
    left, covariance, schedule = np.full(total, scenario.selection.budget), problem.covariance, []
    for step in range(scenario.selection.horizon):

        def outcome(on, step=step, prior=covariance):
            rows, shared = (
                np.vstack(problem.jacobians[step, on]),
                np.vstack(problem.shared[step, on]),
            )
            gain = rows.T @ np.linalg.solve(
                block_diag(*problem.noise[step, on]) + shared @ shared.T, rows
            )
            after = np.linalg.inv(np.linalg.inv(prior) + gain)
            return np.trace(gain) if problem.objective == "information" else -np.trace(after), after

        free = np.flatnonzero(left).tolist()
        chosen = (_brute if kind == "brute" else _greedy)(free, count, lambda on: outcome(on)[0])
        left[chosen] -= 1
        schedule.append([problem.ids[index] for index in chosen])
        covariance = problem.transitions[0] @ outcome(chosen)[1] @ problem.transitions[0].T
        covariance = covariance + problem.process_noises[0]
    return schedule


def _awake(configuration):
    return sorted({actions[0].target_value for actions in configuration.values()})


def _brute(free, count, score):
    def reward(configuration, *_, **__):
        return score(on) if len(on := _awake(configuration)) == count else -np.inf

    slots = {Slot(choices=free) for _ in range(count)}
    manager = BruteForceSensorManager(sensors=slots, reward_function=reward)
    return _awake(manager.choose_actions(set(), datetime.now())[0])


def _greedy(free, count, score):
    scores = {}

    def reward(configuration, *_, **__):
        (index,) = _awake(configuration)
        scores[index] = score([index])
        return scores[index]

    manager = GreedySensorManager(sensors={Slot(choices=free)}, reward_function=reward)
    manager.choose_actions(set(), datetime.now())
    return sorted(scores, key=scores.get)[-count:]
