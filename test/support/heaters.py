"""The simulated heater, as a model and as files."""

from functools import cache

import numpy as np

from kbr_filter import Config, train
from kbr_filter.logs.bags.writer import write_bag
from kbr_filter.simulation.plants import heater

NAMES = {"state": "core", "observation": "case", "control": "power"}
QUICK = Config(effort=0, plant={"memory": 8})
START_NS = 1_700_000_000 * 10**9


@cache
def heater_model():
    return train(heater(2000, 0), **NAMES, config=QUICK)


def write_heater_table(path, run):
    rows = np.column_stack([run.t, run.states, run.observations])
    np.savetxt(path, rows, "%.5f", ",", header="t,core,case,power", comments="")
    return path


def write_heater_bag(path, run):
    """The power is sent only when it changes, and has no stamp."""
    with write_bag(path) as bag:
        last = None
        for t, (case, power), _, (core,) in run:
            now_ns = START_NS + round(t * 1e9)
            if power != last:
                bag.write("/power", bag.message("std_msgs/msg/Float64", data=power), now_ns - 10**8)
            for topic, value in (("/case", case), ("/core", core)):
                kind, header = "sensor_msgs/msg/Temperature", bag.header(now_ns)
                bag.write(topic, bag.message(kind, header=header, temperature=value), now_ns)
            last = power
    return path
