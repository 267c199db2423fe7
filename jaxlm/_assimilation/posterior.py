"""What a window's solution says beyond the analysis: an ensemble, and the evidence."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._fitting.fit import measured, recorded_fit
from .._fitting.uncertainty import uncertainty
from .._linear.log_determinant import Estimate
from .._solution import Solution
from .._util.arrays import Flag
from .ensemble import Ensemble, updated_weights
from .evidence import log_determinant
from .window import Control, Window


@dataclasses.dataclass(frozen=True)
class Posterior:
    window: Window
    solution: Solution
    options: dict[str, Any]  # those that state the problem

    def _uncertainty(self) -> Any:
        return uncertainty(
            self.window.residual, self.solution.x, absolute_sigma=True, **self.options
        )

    def draws(self, key: Array, count: int) -> Control:
        return self._uncertainty().sample(key, count)

    def updated_members(self, prior: Ensemble) -> Control:
        covariance = self._uncertainty().of(lambda control: control["initial"])
        weights = updated_weights(prior, self.window.background, covariance)
        return {"initial": self.solution.x["initial"].reshape(1, -1) + weights}

    def ensemble(self, controls: Control, index: int) -> tuple[PyTree[Array], Flag]:
        """The states at this index of the trajectory, and whether any of them has blown up."""
        states = self.window.states_at(controls, index)
        pairs = zip(jax.tree.leaves(states), jax.tree.leaves(self.solution.aux), strict=True)
        # A field may have NaN where nothing lives, such as the land in an ocean model.
        lost = [
            jnp.any(~jnp.isfinite(own) & jnp.isfinite(mean[index])[None]) for own, mean in pairs
        ]
        return states, jnp.stack(lost).any()

    def log_evidence(self, key: Array | None) -> Estimate:
        """log p(observations), which is NaN if the solve has failed."""
        fit, _ = recorded_fit(self.window.residual, self.solution.x, (), True, None, **self.options)
        success = self.solution.success
        found = measured(log_determinant, dataclasses.replace(fit, is_minimum=success), key)
        normaliser = self.window.observations.log_normaliser()
        return Estimate(-self.solution.cost - found.value / 2 - normaliser, found.error / 2)
