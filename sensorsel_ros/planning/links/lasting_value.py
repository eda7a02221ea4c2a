"""What it is worth to shrink a target's covariance, over the time that the gain lasts.

A reading takes D off the covariance, and t steps later the error is still smaller by F^t D F^t'.
Under the state weights S, the gain over T steps is tr(W D), with

    W = sum over t < T of F^t' S F^t.

The gain is gone once later readings have replaced it, which takes about as long as the process
noise alone needs to build up the present error. So T is each target's own. With one T for all, slow
and parked targets would seem to gain nothing, and would starve.
"""

import numpy as np

from sensorsel_ros.common.arrays import Array, transpose

_DOUBLINGS = 10  # T is at most 1,024 steps. Further ahead, a target's motion is seldom as modelled.


def weights_over(steps: int, transitions: Array, state_weights: Array) -> Array:
    """Return W for each of K targets, (K, n, n), for a T that is given."""
    weights = np.zeros(transitions.shape)
    for _ in range(steps):
        weights = np.diag(state_weights) + transpose(transitions) @ weights @ transitions
    return weights


def lasting_weights(
    covariances: Array, transitions: Array, noises: Array, state_weights: Array
) -> Array:
    """Return W for each of K targets, (K, n, n), given P, F and Q of that shape, and S's diagonal.

    T is found by doubling. Within the last doubling, W is interpolated on a logarithmic scale.
    """
    present = np.einsum("kii,i->k", covariances, state_weights)
    lasting = np.tile(np.diag(state_weights), (len(present), 1, 1))  # W over the T steps so far
    found = lasting.copy()
    built_up = np.einsum("kii,i->k", noises, state_weights)  # by the process noise, in T steps
    rows = np.arange(len(present))  # the targets whose T is longer still
    for _ in range(_DOUBLINGS):
        is_longer = built_up < present[rows]
        if not is_longer.any():
            break
        rows, built_up = rows[is_longer], built_up[is_longer]
        transitions, noises, lasting = transitions[is_longer], noises[is_longer], lasting[is_longer]

        added = transpose(transitions) @ lasting @ transitions  # by the steps from T to 2 T
        noises = noises + transitions @ noises @ transpose(transitions)
        transitions = transitions @ transitions
        before = np.maximum(built_up, 1e-12 * present[rows])  # A model may have no noise at all.
        built_up = np.einsum("kii,i->k", noises, state_weights)
        growth = np.log(np.maximum(built_up / before, 1 + 1e-9))
        shares = np.minimum(np.log(present[rows] / before) / growth, 1.0)
        found[rows] = lasting + shares[:, None, None] ** 2 * added
        lasting = lasting + added
    return found
