"""The processor time of an idle node under a simulator's /clock, against a bare rclpy node's."""

import argparse
import sys
import time

import rclpy
from node_cost import cpu_seconds
from node_rig import Rig, open_rig
from rosgraph_msgs.msg import Clock

import kbr_filter
from kbr_filter.nodes.filter.messages import set_stamp
from kbr_filter.nodes.replay.processes import node_command
from kbr_filter.simulation.systems import SYSTEM_B

RATE = 1000


def shares(rig: Rig, seconds: float) -> dict[str, float]:
    model = kbr_filter.train(
        SYSTEM_B.simulate(300, 0), state="x,y", config=kbr_filter.Config(effort=0)
    )
    model.save(path := rig.folder / "model.npz")
    children = {
        "bare": rig.start(
            [sys.executable, __file__, "--bare", "--ros-args", "-p", "use_sim_time:=true"]
        ),
        "kbr_node": rig.start(node_command("kbr_node", {"model": path, "use_sim_time": True})),
    }
    clock, message = rig.connect("/clock", Clock, 1), Clock()
    if not rig.wait(lambda: "estimating" in rig.output(children["kbr_node"]), 300):
        raise SystemExit("kbr_node did not start")
    rig.idle(2)
    before, started = {name: cpu_seconds(each) for name, each in children.items()}, time.monotonic()
    for tick in range(round(seconds * RATE)):
        time.sleep(max(started + tick / RATE - time.monotonic(), 0))
        set_stamp(message.clock, tick * 10**9 // RATE)
        clock.publish(message)
    elapsed = time.monotonic() - started
    rig.require_running()
    return {name: (cpu_seconds(each) - before[name]) / elapsed for name, each in children.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--bare", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args(sys.argv[1:2] if "--bare" in sys.argv else None)
    if arguments.bare:
        rclpy.init()
        rclpy.spin(rclpy.create_node("bare"))
        return
    with open_rig() as rig:
        measured = shares(rig, arguments.seconds)
    for name, share in measured.items():
        print(f"{name:10} {share:6.1%} of a core   ratio {share / measured['bare']:.2f}")


if __name__ == "__main__":
    main()
