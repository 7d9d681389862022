"""What a column or a field holds, as far as its name tells."""

import re

# A unit in brackets ends a name. An index in brackets is a part of it.
UNIT = re.compile(r"\s*[\[(]([^\d\[\]()=][^\[\]()=]*|)[\])]$")
TURNING = {"angular", "ang", "gyro", "gyr", "gyroscope", "omega", "w", "rate"}
MOVING = {"linear", "lin", "velocity", "vel", "speed", "v"}
ROTATING = {"orientation", "rotation", "rot", "quaternion", "quat", "q"}
PLACING = {"position", "translation", "pos", "p", "point", "pose", "transform"}
SENSING = re.compile(r"acc\w*|mag\w*|bias|a|b|m|cov\w*")
INERTIAL_OR_MAGNETIC = re.compile(r"acc(el\w*|[xyz])?|mag(ne\w*|[xyz])?|a[xyz]")
HEADINGS = {"yaw", "theta", "heading", "orientation", "psi"}
WHOLE_VELOCITIES = {
    "vx": r"(forward |linear )?(v|vel|velocity|speed)|linear",
    "vy": r"(lateral|sideways) (vel|velocity|speed)",
    "wz": r"w|omega|(yaw|turn) ?rate|angular( vel| velocity| speed)?",
}
TRUTH_WORDS = re.compile(r"truth|(?<![a-z])gt|mocap|vicon|optitrack|qualisys", re.IGNORECASE)
ODOMETRY_WORDS = re.compile(r"odo|wheel|^o$", re.IGNORECASE)


def without_unit(name: str) -> str:
    return UNIT.sub("", name) or name


def words_of(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", without_unit(name))
    return re.findall(r"[^\W_]+|#", spaced.lower()) or [""]


def says_degrees(name: str) -> bool:
    return re.search(r"°|(?<![a-z])(deg|degs|degrees?|dps)(?![a-z])", name.lower()) is not None


def velocity_role(name: str) -> str:
    """One of vx, vy, vz, wx, wy and wz; empty if the name is no body velocity's."""
    *before, last = words = words_of(name)
    if re.fullmatch("[vwg][xyz]", last):
        return last.replace("g", "w")
    if last in ("x", "y", "z") and not any(map(SENSING.fullmatch, before)):
        kind = "w" if TURNING & {*before} else "v" if MOVING & {*before} else ""
        return kind and kind + last
    own = " ".join(each for each in words if not ODOMETRY_WORDS.search(each) and each != "cmd")
    return next((role for role, names in WHOLE_VELOCITIES.items() if re.fullmatch(names, own)), "")


def is_inertial_or_magnetic(name: str) -> bool:
    return any(map(INERTIAL_OR_MAGNETIC.fullmatch, words_of(name)))


def pose_role(name: str) -> tuple[str, str]:
    """The words that a pose's columns share, and this one's role: x, yaw, qw and so on, or none."""
    *before, last = words_of(name)
    if short := re.fullmatch(r"(o|t|p|)(q?[xyz]|qw)", last):
        before, last = before + ["o"] * (short[1] == "o"), short[2]
    if last in ("x", "y", "z", "w") and ROTATING & {*before}:
        role = f"q{last}"
    elif last in HEADINGS:
        role = "yaw"
    elif short and not velocity_role(name) and not any(map(SENSING.fullmatch, before)):
        role = last
    else:
        return "", ""
    # EuRoC's names give the frames in single letters, which differ within a pose.
    shared = [each for each in before if each not in ROTATING | PLACING | {"r", "s"}]
    return " ".join(shared), role


def pose_columns(names: list[str]) -> dict[str, dict[str, str]]:
    """The poses among these names, by their shared words: each maps its roles to names."""
    poses: dict[str, dict[str, str]] = {}
    for name in names:
        shared, role = pose_role(name)
        if role:
            poses.setdefault(shared, {}).setdefault(role, name)
    return poses
