"""What it is worth to shrink a target's covariance, over the time that the gain lasts.

A reading takes D off the covariance, and t steps later the error is still smaller by F^t D F^t'.
Under the state weights S, the gain over T steps is tr(W D), with

    W = sum over t < T of F^t' S F^t.

The gain is gone once later readings have replaced it, which takes about as long as the process
noise alone needs to build up the present error. So each target has its own T. With one T for all,
slow and parked targets would seem to gain nothing, and would never get a slot.
"""

import numpy as np

from sensorsel_ros.common.arrays import Array, transpose

_DOUBLINGS = 10  # T is at most 1,024 steps. Further ahead, a target's motion is seldom as modelled.


def weights_over(steps: int, transitions: Array, state_weights: Array) -> Array:
    """Return W for each of K targets, (K, n, n), for T = `steps`."""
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
    present_error = np.einsum("kii,i->k", covariances, state_weights)
    result = np.tile(np.diag(state_weights), (len(present_error), 1, 1))

    # The targets whose T is not reached yet. Like `transitions` and `noises`, their `weights` and
    # the error that their process noise builds up are those over the T steps so far.
    targets = np.arange(len(present_error))
    weights = result.copy()
    noise_error = np.einsum("kii,i->k", noises, state_weights)
    for _ in range(_DOUBLINGS):
        lasts_longer = noise_error < present_error[targets]
        if not lasts_longer.any():
            break
        targets = targets[lasts_longer]
        weights = weights[lasts_longer]
        transitions = transitions[lasts_longer]
        noises = noises[lasts_longer]
        # The floor is for a model that has no process noise at all.
        error_before = np.maximum(noise_error[lasts_longer], 1e-12 * present_error[targets])

        added = transpose(transitions) @ weights @ transitions  # by the steps from T to 2 T
        noises = noises + transitions @ noises @ transpose(transitions)
        transitions = transitions @ transitions
        noise_error = np.einsum("kii,i->k", noises, state_weights)

        log_growth = np.log(np.maximum(noise_error / error_before, 1 + 1e-9))
        fractions = np.minimum(np.log(present_error[targets] / error_before) / log_growth, 1.0)
        result[targets] = weights + fractions[:, None, None] ** 2 * added
        weights = weights + added
    return result
