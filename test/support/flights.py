"""A camera that flies through a papered room, with OpenCV's lens models and not the package's."""

from dataclasses import dataclass
from functools import cache, cached_property

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from kbr_filter.geometry.se3 import compose
from kbr_filter.logs.bags.writer import pose_fields, write_bag
from kbr_filter.sensors.alignment.ticks import SECOND

HALF_SIZE, TEXELS = np.array([3.0, 2.5, 1.4]), 512
RATE = 10
FORWARD = Rotation.from_matrix([[0, 0, 1], [-1, 0, 0], [0, -1, 0]])
POSE = "x,y,z,qx,qy,qz,qw"


@cache
def _paper(seed):
    generator, faces = np.random.default_rng(seed), []
    for _ in range(6):
        face = cv2.resize(generator.uniform(60, 190, (8, 8)), (TEXELS, TEXELS)).astype(np.uint8)
        for x, y, width, height, shade in generator.integers(
            0, [512, 512, 40, 40, 256], (400, 5)
        ).tolist():
            cv2.rectangle(face, (x, y), (x + width + 4, y + height + 4), shade, cv2.FILLED)
        faces.append(cv2.GaussianBlur(face, (0, 0), 1.2))
    return np.vstack(faces)


@dataclass(frozen=True)
class Lens:
    """Its optical frame is at `shift`, and turned by `turn` from looking ahead."""

    focal: float = 130.0
    distortion: tuple = (0.0, 0.0, 0.0, 0.0)
    model: str = "plumb_bob"
    shift: tuple = (0.0, 0.0, 0.0)
    turn: tuple = (0.0, 0.0, 0.0)
    size: tuple = (176, 132)

    @property
    def matrix(self):
        width, height = self.size
        return np.array(
            [[self.focal, 0, width / 2 + 2], [0, self.focal, height / 2 - 3], [0, 0, 1]]
        )

    @property
    def mount(self):
        return Rotation.from_rotvec(self.turn) * FORWARD

    @cached_property
    def rays(self):
        """Of every pixel, at a depth of 1."""
        pixels = np.indices(self.size).T.reshape(-1, 1, 2).astype(float)
        if self.model == "equidistant":
            flat = cv2.fisheye.undistortPoints(pixels, self.matrix, np.array(self.distortion))
        else:
            flat = guess = (pixels - self.matrix[:2, 2]) / self.focal
            for _ in range(30):
                ahead, still = np.dstack([flat, np.ones(len(flat))[:, None]]), np.zeros(3)
                shown = cv2.projectPoints(ahead, still, still, np.eye(3), np.array(self.distortion))
                flat = flat + guess - shown[0]
        return np.column_stack([flat[:, 0], np.ones(len(flat))])

    def film(self, pose, room=0):
        """The grey picture from the body's pose, and its depths in metres."""
        body = Rotation.from_quat(pose[3:])
        place, rays = (
            pose[:3] + body.apply(self.shift),
            self.rays @ (body * self.mount).as_matrix().T,
        )
        ways = (np.copysign(HALF_SIZE, rays) - place) / np.where(rays == 0, 1e-12, rays)
        axes, depths, rows = ways.argmin(axis=1), ways.min(axis=1), np.arange(len(rays))
        hits = (place + rays * depths[:, None]) * (TEXELS / 2 / HALF_SIZE.max() - 1) + TEXELS / 2
        x = hits[rows, (axes + 1) % 3]
        y = hits[rows, (axes + 2) % 3] + TEXELS * (2 * axes + (rays[rows, axes] > 0))
        x, y, depths = (each.reshape(self.size[::-1]).astype(np.float32) for each in (x, y, depths))
        return cv2.remap(_paper(room), x, y, cv2.INTER_LINEAR), depths


def flight(seconds, seed, aside=(0.0, 0.0, 0.0), axes=(1, 1, 1, 1, 1, 1)):
    """Poses along a sweep, which the seed bends. Only the given `axes` move."""
    t = np.arange(0, seconds, 1 / RATE)[:, None]
    phases = np.random.default_rng(seed).uniform(0, 2 * np.pi, 6)
    bends = np.sin(t * [1.3, 1.1, 1.7, 2.1, 1.9, 1.5] + phases) * [0.2, 0.2, 0.2, 0.2, 0.15, 0.15]
    values = (bends + np.sin(0.45 * t - 1.2) * [0.5, 1.2, 0, 0, 0, 0.7] + [*aside, 0, 0, 0]) * axes
    return np.hstack([values[:, :3], Rotation.from_euler("xyz", values[:, 3:]).as_quat()])


def _noisy(grey, generator):
    return np.clip(grey + generator.normal(0, 2, grey.shape), 0, 255).astype(np.uint8)


def write_table(folder, poses, lenses, room=0, light=lambda row, grey: grey):
    """With a column for each of the `lenses`, the first one's depths, and a gyro."""
    folder.mkdir(parents=True)
    turns, generator = Rotation.from_quat(poses[:, 3:]), np.random.default_rng(0)
    rates = np.vstack([np.zeros(3), (turns[:-1].inv() * turns[1:]).as_rotvec() * RATE])
    rates += generator.normal(0, 0.01, rates.shape)
    lines = [f"t,{POSE},yaw,wx,wy,wz,depth,{','.join(lenses)}"]
    for row, pose in enumerate(poses):
        for at, (name, lens) in enumerate(lenses.items()):
            grey, depths = lens.film(pose, room)
            cv2.imwrite(str(folder / f"{name}{row}.png"), _noisy(light(row, grey), generator))
            if not at:
                cv2.imwrite(str(folder / f"depth{row}.png"), (1000 * depths).astype(np.uint16))
        values = row / RATE, *pose, turns[row].as_euler("xyz")[2], *rates[row]
        files = (f"{name}{row}.png" for name in ("depth", *lenses))
        lines.append(",".join([*map("{:.6f}".format, values), *files]))
    (folder / "log.csv").write_text("\n".join(lines))
    return folder / "log.csv"


def write_flight(path, poses, lens, stated=None, pan=0.0):
    """A bag, whose CameraInfo and tf describe the `stated` lens. Its head may `pan` so far."""
    generator, (width, height) = np.random.default_rng(0), lens.size
    with write_bag(path) as bag:
        for row, pose in enumerate(poses):
            stamp_ns = SECOND + row * SECOND // RATE
            header, shape = bag.header(stamp_ns, "eye"), {"width": width, "height": height}
            head = np.r_[0, 0, 0, Rotation.from_rotvec([0, 0, pan * np.sin(row / 7)]).as_quat()]
            if stated and (pan or not row):
                mount = pose_fields(
                    compose(head, [*stated.shift, *stated.mount.as_quat()]).tolist()
                )
                link = {"translation": mount["position"], "rotation": mount["orientation"]}
                edge = {"header": bag.header(stamp_ns, "base_link"), "child_frame_id": "eye"}
                static = bag.message(
                    "tf2_msgs/msg/TFMessage", transforms=[edge | {"transform": link}]
                )
                bag.write("/tf" if pan else "/tf_static", static, stamp_ns)
            if stated:
                known = {"k": stated.matrix.ravel(), "d": np.array(stated.distortion, float)}
                info = bag.message(
                    "sensor_msgs/msg/CameraInfo",
                    header=header,
                    distortion_model=stated.model,
                    **shape,
                    **known,
                )
                bag.write("/eye/camera_info", info, stamp_ns)
            truth = {"header": bag.header(stamp_ns, "map"), "pose": pose_fields(pose.tolist())}
            bag.write("/truth", bag.message("geometry_msgs/msg/PoseStamped", **truth), stamp_ns)
            pixels = {
                "encoding": "mono8",
                "step": width,
                "data": _noisy(lens.film(compose(pose, head))[0], generator),
            }
            image = bag.message("sensor_msgs/msg/Image", header=header, **shape, **pixels)
            bag.write("/eye/image_raw", image, stamp_ns + 1)
    return path
