"""An EKF, a UKF and a particle filter that are told a rotating system's dynamics and noise.

Each starts at the first observation; `step` then predicts, updates and returns the mean.
"""

import filterpy
import numpy as np
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from scipy.special import softmax

from kbr_filter.base.arrays import Array
from kbr_filter.simulation.systems import RotatingSystem

IDENTITY = np.eye(2)
PARTICLES = 2000
# filterpy 1.4.5 updates with sigma points that lack the process noise.
REDRAWS_SIGMA_POINTS = int(filterpy.__version__.split(".")[0]) >= 2


def dynamics_jacobian(system: RotatingSystem, state: Array) -> Array:
    """The next state depends on the angle alone, so this is ∂f/∂θ times ∂θ/∂(u, v)."""
    u, v = state
    angle = np.arctan2(v, u) + system.turn
    radius = 1 + system.ripple * np.sin(system.lobes * angle)
    slope = system.ripple * system.lobes * np.cos(system.lobes * angle)
    cos, sin = np.cos(angle), np.sin(angle)
    along = [slope * cos - radius * sin, slope * sin + radius * cos]
    return np.outer(along, [-v, u]) / (u * u + v * v)


def _observe(state: Array) -> Array:
    return state


def _observation_jacobian(state: Array) -> Array:
    return IDENTITY


def _start(
    kalman: ExtendedKalmanFilter | UnscentedKalmanFilter, system: RotatingSystem, first: Array
) -> None:
    kalman.x = np.array(first)
    kalman.Q = system.process_noise**2 * IDENTITY
    kalman.R = system.observation_noise**2 * IDENTITY
    kalman.P = kalman.R.copy()


class KnownEkf:
    def __init__(self, system: RotatingSystem, first: Array) -> None:
        self._system = system
        self._kalman = ExtendedKalmanFilter(dim_x=2, dim_z=2)
        _start(self._kalman, system, first)

    def step(self, observation: Array) -> Array:
        kalman = self._kalman
        kalman.F = dynamics_jacobian(self._system, kalman.x)
        moved = self._system.dynamics(kalman.x)
        kalman.predict()
        kalman.x = moved
        kalman.update(observation, _observation_jacobian, _observe)
        return kalman.x


class KnownUkf:
    def __init__(self, system: RotatingSystem, first: Array) -> None:
        points = MerweScaledSigmaPoints(2, alpha=1.0, beta=2.0, kappa=1.0)
        self._kalman = UnscentedKalmanFilter(
            dim_x=2, dim_z=2, dt=1.0, hx=_observe, fx=system.dynamics, points=points
        )
        _start(self._kalman, system, first)

    def step(self, observation: Array) -> Array:
        kalman = self._kalman
        kalman.predict()
        if not REDRAWS_SIGMA_POINTS:
            kalman.sigmas_f = kalman.points_fn.sigma_points(kalman.x, kalman.P)
        kalman.update(observation)
        return kalman.x


class KnownParticles:
    """Fully adapted: given its parent and the observation, a particle is exactly Gaussian."""

    def __init__(self, system: RotatingSystem, first: Array, seed: int = 0) -> None:
        self._system = system
        self._generator = np.random.default_rng(seed)
        self._particles = self._generator.normal(first, system.observation_noise, (PARTICLES, 2))

    def step(self, observation: Array) -> Array:
        system = self._system
        variance = system.process_noise**2 + system.observation_noise**2
        gain = system.process_noise**2 / variance
        moved = system.dynamics(self._particles)
        innovations = observation - moved
        weights = softmax(-np.einsum("ij,ij->i", innovations, innovations) / (2 * variance))
        centres = moved + gain * innovations
        marks = (np.arange(PARTICLES) + self._generator.random()) / PARTICLES
        parents = np.searchsorted(np.cumsum(weights)[:-1], marks)
        spread = np.sqrt(gain) * system.observation_noise
        self._particles = centres[parents] + self._generator.normal(0, spread, (PARTICLES, 2))
        return weights @ centres


KnownFilter = KnownEkf | KnownUkf | KnownParticles
FILTERS: dict[str, type[KnownFilter]] = {
    "EKF": KnownEkf,
    "UKF": KnownUkf,
    "particle filter": KnownParticles,
}


def track(name: str, system: RotatingSystem, observations: Array) -> Array:
    """The estimates of one of `FILTERS`, a row per observation."""
    tracker = FILTERS[name](system, observations[0])
    return np.array([observations[0], *(tracker.step(row) for row in observations[1:])])
