"""The baseline for `search`: greedy step by step, then one-for-one swaps that try every sensor.

It shares no code with the planner, so it cannot share a blind spot. Each choice is scored by a
whole Kalman filter, for all sensors at once. It knows counts, budgets and shared noise.
"""

import numpy as np
from scipy.linalg import block_diag


def information(problem, step, members):
    """Return H' R^-1 H of some sensors, (n, n), and of those with each other one, (L, n, n)."""
    every, own, shared = problem.jacobians[step], problem.noise[step], problem.shared[step]
    count = len(members) * every.shape[1]
    rows, loadings = (part[members].reshape(count, part.shape[2]) for part in (every, shared))
    noise = block_diag(np.zeros((0, 0)), *own[members]) + loadings @ loadings.T
    weighted = np.linalg.solve(noise, rows), np.linalg.solve(noise, loadings)
    # What a further reading has that the members' do not tell: the Schur complement.
    news = every - shared @ (loadings.T @ weighted[0])
    unknown = np.eye(shared.shape[2]) - loadings.T @ weighted[1]
    spread = own + shared @ unknown @ shared.swapaxes(1, 2)
    known = rows.T @ weighted[0]
    return known, known + news.swapaxes(1, 2) @ np.linalg.solve(spread, news)


def cost(problem, gains):
    """Return the cost of each step's information. One step's may be a stack of choices."""
    covariance, total = problem.covariance, 0.0
    for step, (gain, weight) in enumerate(zip(gains, problem.step_weights, strict=True)):
        if step:
            transition = problem.transitions[step]
            covariance = transition @ covariance @ transition.T + problem.process_noises[step]
        covariance = np.linalg.inv(np.linalg.inv(covariance) + gain)
        if problem.objective == "information":
            total = total - weight * np.einsum("...ii->...", gain)
        elif problem.objective == "logdet":
            total = total + weight * np.linalg.slogdet(covariance)[1]
        else:
            total = total + weight * np.einsum("...ii,i->...", covariance, problem.state_weights)
    return total


def greedy_then_swaps(problem):
    """Visit the slots in turn and give each to its best sensor, until a round changes nothing."""
    counts, left = problem.limits.counts, problem.limits.caps[-1].copy()
    schedule = [[None] * count for count in counts]
    gains, has_changed = [np.zeros_like(problem.covariance) for _ in counts], True
    while has_changed:
        has_changed = False
        for step, members in enumerate(schedule):
            for slot, old in enumerate(members):
                rest = [one for one in members if one not in (old, None)]
                choices = information(problem, step, rest)[1]
                costs = cost(problem, [*gains[:step], choices, *gains[step + 1 :]])
                now = np.inf if old is None else costs[old] - 1e-9 * abs(costs[old])
                costs[rest] = costs[left <= 0] = np.inf
                if costs.min() < now:
                    new = members[slot] = int(costs.argmin())
                    gains[step], has_changed = choices[new], True
                    left[new] -= 1
                    if old is not None:
                        left[old] += 1
    return problem.sign * float(cost(problem, gains))
