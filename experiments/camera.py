"""Table 1: a camera's rotation from its 20 × 20 frames, by KBR and by linear Kalman filters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

from experiments.linear_kalman import validated_kalman
from experiments.results import Table, mean_squared_error, new_figure, parse_arguments, publish
from experiments.scene import paint_panorama, render, wander
from kbr_filter import GaussianKernel, KernelFilter, TraceKernel
from kbr_filter.base.arrays import Array
from kbr_filter.inference.kernels import Kernel

NOISE_VARIANCES = (1e-4, 1e-3)
GAUSS, TRACE = "KBR (Gauss)", "KBR (trace)"
MATRIX, QUATERNION = "Kalman (9 dim.)", "Kalman (quaternion)"
STATE_KERNELS: dict[str, Kernel] = {GAUSS: GaussianKernel(), TRACE: TraceKernel()}


class Plan(NamedTuple):
    frames: int
    runs: int
    validation_steps: int
    rank: int


FULL = Plan(frames=3600, runs=10, validation_steps=300, rank=150)
QUICK = Plan(frames=800, runs=2, validation_steps=20, rank=30)


def estimate(rotations: Array, frames: Array, tests: list[Array], plan: Plan) -> dict[str, Array]:
    """Each method's matrices (n, 3, 3) for the frames of the `tests`, one log after the other."""
    estimates = {}
    for name, kernel in STATE_KERNELS.items():
        model = KernelFilter.validated(
            rotations,
            frames,
            scales=(0.125, 0.25, 0.5, 1.0),
            validation_steps=plan.validation_steps,
            state_kernel=kernel,
            rule="paper",
            rank=plan.rank,
        )
        estimates[name] = np.concatenate([model.filter(each).mean() for each in tests])
    matrices = validated_kalman(rotations.reshape(-1, 9), frames, tests, plan.validation_steps)
    estimates[MATRIX] = matrices.reshape(-1, 3, 3)
    every = Rotation.from_matrix(rotations)
    quaternions = every.as_quat() * np.sign(every.as_quat() @ every.mean().as_quat())[:, None]
    tracked = validated_kalman(quaternions, frames, tests, plan.validation_steps)
    estimates[QUATERNION] = Rotation.from_quat(tracked).as_matrix()
    return estimates


def add_errors(table: Table, variance: float, estimates: dict[str, Array], truth: Array) -> None:
    errors = {name: mean_squared_error(each, truth) for name, each in estimates.items()}
    for name, error in errors.items():
        table.add(name, variance, error)
    for first, second in ((TRACE, QUATERNION), (GAUSS, MATRIX), (TRACE, GAUSS)):
        table.add(f"{first} / {second}", variance, errors[first] / errors[second])


def film(frames: int, generator: np.random.Generator) -> tuple[Array, Array]:
    rotations = wander(frames, generator)
    return rotations, render(paint_panorama(generator), rotations)


def measure(plan: Plan, seed: int) -> Table:
    table = Table(f"Mean squared Frobenius error, {plan.runs} runs", "pixel noise σ²")
    half = plan.frames // 2
    for run in range(plan.runs):
        generator = np.random.default_rng([seed, run])
        rotations, clean = film(plan.frames, generator)
        for variance in NOISE_VARIANCES:
            frames = generator.normal(clean, np.sqrt(variance)).reshape(plan.frames, -1)
            estimates = estimate(rotations[:half], frames[:half], [frames[half:]], plan)
            add_errors(table, variance, estimates, rotations[half:])
    return table


def draw(table: Table, frames: Array) -> Figure:
    figure, (picture, axes) = new_figure(2)
    shown = frames[np.linspace(0, len(frames) - 1, 12).astype(int)]
    framed = np.pad(shown, ((0, 0), (1, 1), (1, 1), (0, 0)), constant_values=1)
    picture.imshow(np.vstack([np.hstack(list(row)) for row in np.split(np.clip(framed, 0, 1), 3)]))
    picture.set(title="frames of the first run", xticks=[], yticks=[])
    table.plot(axes, [GAUSS, TRACE, MATRIX, QUATERNION])
    axes.set(xlabel="pixel noise σ²", ylabel="mean squared Frobenius error", ylim=(0, None))
    axes.legend(fontsize="small")
    return figure


def main(argv: Sequence[str] | None = None) -> list[Table]:
    arguments = parse_arguments("camera", __doc__, argv)
    plan = QUICK if arguments.quick else FULL
    table = measure(plan, arguments.seed)
    _, frames = film(plan.frames, np.random.default_rng([arguments.seed, 0]))
    publish([table], draw(table, frames), arguments.figure)
    return [table]


if __name__ == "__main__":
    main()
