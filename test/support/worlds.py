"""Small simulated robots among beacons, for tests of the filters and the trainer."""

import numpy as np
from scipy.spatial.transform import Rotation

from kbr_filter import Run, train
from kbr_filter.inference.spaces import wrap

BEACONS = np.array([[-4, -3, 0], [4, -3, 2], [4, 3, 0], [-4, 3, 2], [0, 5, -2.0]])
PLANAR = {"state": "x,y,yaw", "angles": "yaw,compass", "observation": "r1,r2,r3,r4,r5,compass"}


def path(t, seed):
    """A wobbling loop, about 20 s a lap."""
    phase = 0.31 * t + seed
    radius = 2.5 + 0.3 * np.sin(0.23 * t + 2 * seed)
    return np.column_stack(
        [radius * np.cos(phase), 0.7 * radius * np.sin(phase), np.sin(phase) / 2]
    )


def ranges(positions, generator):
    return generator.normal(np.linalg.norm(positions[:, None] - BEACONS, axis=2), 0.05)


def planar_run(steps, seed, motion=None, uneven=False, shift=0.0):
    generator = np.random.default_rng(seed)
    t = np.cumsum(generator.uniform(0.05, 0.15, steps)) if uneven else 0.1 * np.arange(steps)
    positions = path(t, seed) * [1, 1, 0] + [shift, 0, 0]
    ahead = (path(t + 1e-4, seed) - path(t, seed))[:, :2]
    yaw = np.arctan2(ahead[:, 1], ahead[:, 0])
    seen = np.column_stack([ranges(positions, generator), wrap(generator.normal(yaw, 0.05))])
    dt = np.diff(t, prepend=t[0] - 0.1)
    # The wheels read 10% too much, which training must learn.
    distance = 1.1 * np.linalg.norm(np.diff(positions, axis=0, prepend=positions[:1]), axis=1)
    distance += generator.normal(0, 0.002, steps)
    turn = wrap(np.diff(yaw, prepend=yaw[0])) + generator.normal(0, 0.002, steps)
    heading = np.cumsum(turn) - turn / 2
    strides = np.column_stack([distance * np.cos(heading), distance * np.sin(heading), turn])
    readings = {"twist": np.column_stack([distance / dt, turn / dt]), "pose": np.cumsum(strides, 0)}
    return Run(np.column_stack([positions[:, :2], yaw]), seen, t=t, motion=readings.get(motion))


def spatial_run(steps, seed, with_odometry):
    """The state is qw, qx, qy, qz, x, y, z, with the quaternion's sign flipped at random."""
    generator, t = np.random.default_rng(seed), 0.1 * np.arange(steps)
    positions, phase = path(t, seed), 0.31 * t + seed
    turns = Rotation.from_euler("ZY", np.column_stack([phase, 0.4 * np.sin(2 * phase)]))
    directions = [turns.inv().apply(axis) for axis in np.eye(3)[[0, 2]]]
    seen = np.hstack([ranges(positions, generator), generator.normal(np.hstack(directions), 0.02)])
    quaternions = np.roll(turns.as_quat(), 1, axis=1) * generator.choice([-1, 1], (steps, 1))
    frame = Rotation.from_rotvec([0.3, -1.0, 0.5])
    drift = np.cumsum(generator.normal(0, 0.002, (steps, 3)), axis=0)
    odometry = np.hstack([frame.apply(positions) + drift, (frame * turns).as_quat()])
    states = np.hstack([quaternions, positions])
    return Run(states, seen, t=t, motion=odometry if with_odometry else None)


def train_planar(config, steps=1200, **options):
    runs = [planar_run(steps // 3, seed, **options) for seed in (1, 2, 3)]
    return train(runs, **PLANAR, config=config, jobs=1)


def replay(running, run):
    return [running.step(step.t, step.observation, step.motion) for step in run]


def position_errors(estimates, run):
    return np.linalg.norm(
        np.array([each.mean for each in estimates])[:, :2] - run.states[:, :2], axis=1
    )


def rms(values):
    return np.sqrt(np.mean(np.square(values)))
