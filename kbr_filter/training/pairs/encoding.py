"""Fits the encoder: each channel's scale, and the principal components of wide sensors."""

from collections.abc import Collection

import numpy as np
from scipy.linalg import qr, svd

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.base.limits import MAX_FEATURES
from kbr_filter.data.layout import CAMERA_KIND, Layout
from kbr_filter.data.measurements import Observations
from kbr_filter.data.runs import Run
from kbr_filter.logs.degrees import DEGREE
from kbr_filter.sensors.camera.keys import key_basis
from kbr_filter.sensors.vectors.encoder import Encoder, Projection
from kbr_filter.sensors.vectors.kernel import VectorKernel
from kbr_filter.training.pairs.screening import Screening

WIDE = 40
FITTING_ROWS = 4000
FITTING_VALUES = 8_000_000


def fit_vectors(
    runs: list[Run], layout: Layout, components: int, taken: Collection[int], screening: Screening
) -> VectorKernel:
    """The sensors whose indices are `taken` have a kernel of their own."""
    offsets, spreads = _channel_statistics(runs, layout)
    spreads[list(screening.left_out)] = 0.0
    wraps, gains = np.zeros(len(offsets), bool), np.zeros(len(offsets))
    has_vectors = len(set(taken)) < len(layout.sensors)
    rows = _some_rows(runs, min(FITTING_ROWS, FITTING_VALUES // max(len(offsets), 1)) * has_vectors)
    direct, projections, start = [np.empty(0, np.int64)], [], 0
    for at, sensor in enumerate(layout.sensors):
        channels = np.arange(start, start + sensor.width)
        wraps[channels[list(sensor.angles)]] = True
        start += sensor.width
        if at in taken:
            continue
        if sensor.kind == CAMERA_KIND:
            projections += _camera_keys(Observations.join([run.observations for run in runs]), at)
            continue
        channels = channels[spreads[channels] > 1e-12 * np.abs(offsets[channels])]
        angles, plain = channels[wraps[channels]], channels[~wraps[channels]]
        offsets[angles] = 0.0
        gains[angles] = np.where(np.isin(angles, screening.degrees), DEGREE, 1.0)
        if len(plain):
            shared = np.sqrt(np.mean(spreads[plain] ** 2))
            gains[plain] = 1 / (shared if sensor.uniform else spreads[plain])
        scaled = (rows[:, plain] - offsets[plain]) * gains[plain]
        if _wants_projection(scaled, sensor.uniform):
            projections.append(_principal_components(scaled, plain, components))
            channels = angles
        direct.append(channels)
    kept = np.concatenate(direct)
    if not len(kept) and not projections and not taken:
        raise KbrError("no observation channel varies, so there is nothing to learn from")
    if len(kept) > MAX_FEATURES:
        raise KbrError(
            f"{len(kept)} channels are too often missing to be reduced, and the limit is "
            f"{MAX_FEATURES}; leave out those that are rarely measured"
        )
    reduced = np.zeros(sum(len(each.variances) for each in projections), bool)
    angles = np.concatenate([wraps[kept], reduced])
    return VectorKernel(Encoder(offsets, gains, kept, angles, tuple(projections)))


def _channel_statistics(runs: list[Run], layout: Layout) -> tuple[Array, Array]:
    """Means and spreads. A channel's wildest values are clipped, as one could drown the rest."""
    means, spreads = np.zeros((2, layout.observation_width))
    for channel in range(layout.observation_width):
        values = np.concatenate([run.observations[:, channel] for run in runs])
        values = values[np.isfinite(values)]
        if len(values) and values.min() < values.max():
            low, high = np.percentile(values[:: len(values) // 20_000 + 1], [1, 99])
            if low < high:
                values = np.clip(values, low - (high - low), high + (high - low))
            means[channel], spreads[channel] = values.mean(), values.std()
    return means, spreads


def _some_rows(runs: list[Run], count: int) -> Array:
    generator, share = np.random.default_rng(0), count / sum(len(run) for run in runs)
    rows = np.concatenate([run.observations[generator.random(len(run)) < share] for run in runs])
    return np.where(np.isfinite(rows), rows, np.nan)


def _wants_projection(scaled: Array, uniform: bool) -> bool:
    """Wide and mostly complete; with hundreds of radio beacons, each row holds only a few."""
    seen = np.isfinite(scaled)
    seen = seen[seen.any(axis=1)]
    return scaled.shape[1] > WIDE and len(seen) > 1 and (uniform or seen.mean() > 0.6)


def _camera_keys(observations: Observations, sensor: int) -> list[Projection]:
    rows = observations.rows_of(sensor)
    some = observations.values(sensor, rows[:: len(rows) // FITTING_ROWS + 1])
    frames = np.array([each.shades for each in some])
    if not (len(frames) and np.ptp(frames, axis=0).any()):
        return []
    basis = key_basis(frames - (mean := frames.mean(axis=0))).astype(np.float64)
    return [
        Projection(np.empty(0, np.int64), basis, np.ones(basis.shape[1]), 1.0, True, mean, sensor)
    ]


def _principal_components(scaled: Array, channels: Array, components: int) -> Projection:
    matrix = np.clip(np.nan_to_num(scaled[np.isfinite(scaled).any(axis=1)]), -20, 20)
    count = min(components, *matrix.shape)
    # Subspace iteration: a full SVD of thousands of pixels would take longer than all the rest.
    span = np.random.default_rng(0).normal(size=(matrix.shape[1], count + 16))
    for _ in range(4):
        span = qr(matrix.T @ (matrix @ span), mode="economic")[0]
    _, values, vectors = svd(matrix @ span, full_matrices=False)
    variances = np.maximum(values[:count] ** 2 / len(matrix), 1e-12)
    count = max(int((variances > 1e-9 * variances[0]).sum()), 1)
    left = (np.sum(matrix**2) / len(matrix) - variances[:count].sum()) / matrix.shape[1]
    basis = np.ascontiguousarray(span @ vectors[:count].T)
    return Projection(channels, basis, variances[:count], float(max(left, 1e-6)))
