"""Sensor models as a user would write them."""

from dataclasses import dataclass

import numpy as np

from kbr_filter import SensorModel


@dataclass
class Linear(SensorModel):
    """Readings that are a linear function of the state."""

    weights: np.ndarray
    sigma: float

    @classmethod
    def fit(cls, states, values):
        inputs = np.column_stack([states, np.ones(len(states))])
        weights = np.linalg.lstsq(inputs, values, rcond=None)[0]
        return cls(weights, np.std(inputs @ weights - values))

    def expected(self, states):
        return states @ self.weights[:-1] + self.weights[-1]

    def log_likelihood(self, measurement, states):
        stated = measurement.covariance
        variance = self.sigma**2 if stated is None else stated.diagonal()
        return -0.5 * np.nansum((self.expected(states) - measurement.value) ** 2 / variance, axis=1)

    def draw(self, states, generator):
        return generator.normal(self.expected(states), self.sigma)
