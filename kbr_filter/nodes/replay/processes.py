"""Running nodes as child processes, on a ROS domain of their own that stays on this machine."""

import ctypes
import os
import random
import signal
import socket
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from kbr_filter.base.errors import KbrError

# On Linux, higher domains use ports that the system hands out itself.
DOMAINS = range(1, 102)
PR_SET_PDEATHSIG = 1
STOP_SECONDS = 5.0


@contextmanager
def private_network() -> Iterator[None]:
    """Point this process and its children at an unused ROS domain on loopback."""
    before = dict(os.environ)
    with _reserve_domain() as domain:
        for name in ("ROS_STATIC_PEERS", "ROS_DISCOVERY_SERVER"):
            os.environ.pop(name, None)
        os.environ.update(ROS_DOMAIN_ID=str(domain), ROS_AUTOMATIC_DISCOVERY_RANGE="LOCALHOST")
        if os.environ.get("ROS_DISTRO") == "humble":
            os.environ["ROS_LOCALHOST_ONLY"] = "1"
        try:
            yield
        finally:
            os.environ.clear()
            os.environ.update(before)


@contextmanager
def _reserve_domain() -> Iterator[int]:
    for domain in random.sample(DOMAINS, len(DOMAINS)):
        # A domain's first participant listens on this UDP port. The same TCP port is our lock.
        address = ("127.0.0.1", 7410 + 250 * domain)
        with socket.socket() as lock:
            try:
                lock.bind(address)
                with socket.socket(type=socket.SOCK_DGRAM) as probe:
                    probe.bind(address)
            except OSError:
                continue
            yield domain
            return
    raise KbrError("no ROS domain is free on 127.0.0.1; check that the loopback interface is up")


def node_command(executable: str, parameters: Mapping[str, object]) -> list[str]:
    """The command that runs a node with this Python. It ends inside `--ros-args`."""
    command = [sys.executable, "-m", "kbr_filter.nodes.main", executable, "--ros-args"]
    for name, value in parameters.items():
        text = str(value)
        if isinstance(value, str | Path):
            text = "'{}'".format(text.replace("'", "''"))
        command += ["-p", f"{name}:={text}"]
    return command


@contextmanager
def child_process(
    command: Sequence[str], log: Path, environment: Mapping[str, str] | None = None
) -> Iterator[subprocess.Popen]:
    """A process that writes to `log` and outlives neither the block nor this process."""
    libc = ctypes.CDLL(None) if sys.platform == "linux" else None

    def die_with_parent() -> None:
        if libc is not None:
            libc.prctl(PR_SET_PDEATHSIG, signal.SIGTERM)

    with log.open("wb") as output:
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            env=environment,
            preexec_fn=die_with_parent,
        )
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(STOP_SECONDS)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
