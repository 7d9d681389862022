"""The two noisy rotations of the paper's section 5.3."""

from dataclasses import dataclass

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.data.runs import Run
from kbr_filter.inference.checks import require_count


@dataclass(frozen=True)
class RotatingSystem:
    """A point (u, v) that circles the origin, and is observed directly with noise.

    Each second its angle θ = atan2(v, u) grows by `turn`, and its radius becomes
    1 + `ripple` sin(`lobes` θ). The noises are standard deviations per coordinate and step.
    """

    turn: float
    ripple: float = 0.0
    lobes: int = 0
    process_noise: float = 0.2
    observation_noise: float = 0.2

    def dynamics(self, state: Array, dt: float = 1.0) -> Array:
        """States (..., 2) after `dt` seconds, without noise."""
        u, v = np.asarray(state).T
        angle = np.arctan2(v, u) + self.turn * dt
        radius = 1 + self.ripple * np.sin(self.lobes * angle)
        return np.array([radius * np.cos(angle), radius * np.sin(angle)]).T

    def simulate(self, steps: int, seed: int) -> Run:
        """A run of one step a second, from a random angle."""
        require_count("steps", steps)
        generator = np.random.default_rng(seed)
        state = generator.normal(size=2)
        states = generator.normal(scale=self.process_noise, size=(steps, 2))
        for row in states:
            row += self.dynamics(state)
            state = row
        noise = generator.normal(scale=self.observation_noise, size=(steps, 2))
        return Run(states, states + noise, name=f"simulation {seed}")


SYSTEM_A = RotatingSystem(turn=0.3)
SYSTEM_B = RotatingSystem(turn=0.4, ripple=0.4, lobes=8)
