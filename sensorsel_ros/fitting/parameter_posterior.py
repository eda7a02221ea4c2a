"""The posterior of a site's parameters over all windows so far, in bounded memory."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.fitting.likelihood import Likelihood, selected_variances
from sensorsel_ros.fitting.parameters import prior_variances
from sensorsel_ros.model.corrections import Parameter
from sensorsel_ros.model.network import Network

MAX_OPEN = 160  # parameters that keep their correlations; the cost grows with the cube
MAX_TARGET_PARAMETERS = 2000  # settled ones of targets, whose names may keep changing for months

_RANDOM_WALK_SHARE = 1e-3
"""The variance of a parameter's change between two windows, as a share of its prior variance.

Sites do change. More importantly, this bounds the information that windows add up to. An error
that depends on the location recurs on every visit, and would make any parameter look certain.
"""


@dataclass(frozen=True, eq=False)
class ParameterPosterior:
    """A joint likelihood of the `open` parameters, which are those observed most recently.

    Older ones are `settled`: the wrong ones keep a value and a variance, and the rest are dropped.
    """

    open: Likelihood = field(default_factory=Likelihood)
    settled: dict[Parameter, tuple[float, float]] = field(default_factory=dict)

    def of(self, network: Network, parameters: list[Parameter]) -> Likelihood:
        """Return the likelihood of some parameters, with the others marginalised under their
        priors.
        """
        likelihood = self._reopened(network, parameters)
        wanted = set(parameters)
        is_other = np.array([key not in wanted for key in likelihood.parameters])
        variances = is_other * prior_variances(network, likelihood.parameters)
        return likelihood.marginalised(variances)[0].over(parameters)

    def corrections(self, network: Network) -> dict[Parameter, tuple[float, float]]:
        """Return the value and variance of each parameter that is taken to be wrong."""
        return self.settled | _estimates(self.open, self._selected(network, self.open))

    def after(self, network: Network, window_likelihood: Likelihood) -> ParameterPosterior:
        """Return the posterior after a step of the random walk and one more window."""
        seen = set(window_likelihood.parameters)
        before = self._reopened(network, window_likelihood.parameters)
        is_seen = np.array([key in seen for key in before.parameters])
        walk_variances = _RANDOM_WALK_SHARE * is_seen * prior_variances(network, before.parameters)
        likelihood = before.marginalised(walk_variances)[0] + window_likelihood
        settled = {key: estimate for key, estimate in self.settled.items() if key not in seen}
        surplus = len(likelihood.parameters) - max(MAX_OPEN, len(seen))
        if surplus <= 0:
            return ParameterPosterior(likelihood, settled)

        # Settle the parameters that were observed longest ago, which come first.
        variances = self._selected(network, likelihood)
        leaving = set(likelihood.parameters[:surplus])
        wrong = _estimates(likelihood, variances)
        settled |= {key: estimate for key, estimate in wrong.items() if key in leaving}
        of_targets = [key for key in settled if key.target is not None]
        for key in islice(of_targets, max(len(of_targets) - MAX_TARGET_PARAMETERS, 0)):
            del settled[key]
        variances[surplus:] = 0.0
        staying = likelihood.marginalised(variances)[0].over(likelihood.parameters[surplus:])
        return ParameterPosterior(staying, settled)

    def without(self, network: Network, parameters: list[Parameter]) -> ParameterPosterior:
        """Forget some parameters, as they have changed."""
        gone = set(parameters)
        kept = [key for key in self.open.parameters if key not in gone]
        settled = {key: estimate for key, estimate in self.settled.items() if key not in gone}
        return ParameterPosterior(self.of(network, kept), settled)

    def _reopened(self, network: Network, parameters: list[Parameter]) -> Likelihood:
        """Return the open likelihood, extended by those of the `parameters` that are settled."""
        returning = [key for key in parameters if key in self.settled]
        if not returning:
            return self.open
        values, variances = np.array([self.settled[key] for key in returning]).T
        # Divide the prior out of each one's posterior.
        information = np.maximum(1 / variances - 1 / prior_variances(network, returning), 0.0)
        return self.open + Likelihood(returning, np.diag(information), values / variances)

    def _selected(self, network: Network, likelihood: Likelihood) -> Array:
        """Return prior variances (p,), which are 0 except for the parameters selected as wrong.

        If only one labelled target has parameters, its offset cannot be told from the site's, and
        is attributed to the target.
        """
        parameters = likelihood.parameters
        slabs = prior_variances(network, parameters)
        targets = {key.target for key in (*parameters, *self.settled)} - {None}
        if len(targets) == 1:
            slabs *= [key.kind != "offset" or key.target is not None for key in parameters]
        return selected_variances(likelihood, slabs)


def _estimates(likelihood: Likelihood, variances: Array) -> dict[Parameter, tuple[float, float]]:
    """Return the posterior value and variance of each parameter that has a prior variance."""
    likelihood.marginalised(variances)  # It raises LinAlgError if the information is indefinite.
    mean, covariance = likelihood.posterior(variances)
    posterior_variances = np.maximum(np.diag(covariance), 1e-9 * variances)
    return {
        likelihood.parameters[index]: (float(mean[index]), float(posterior_variances[index]))
        for index in np.flatnonzero(variances)
    }
