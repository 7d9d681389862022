"""A made-up plant."""

import numpy as np

from kbr_filter.data.runs import Run


def heater(steps: int, seed: int) -> Run:
    """A block's core temperature in °C, which a power from 0 to 1 drives and a draught disturbs.

    A thermometer on its case follows 10 s late. A row is half a second.
    """
    generator = np.random.default_rng(seed)
    power = np.repeat(generator.uniform(size=steps), generator.integers(10, 120, steps))[:steps]
    core = case = 40.0
    draught, rows = 0.0, []
    for heat, gust in zip(power.tolist(), generator.normal(size=steps).tolist(), strict=True):
        draught = 0.995 * draught + 0.01 * gust
        core += 2.0 * heat**2 - 0.02 * (1 + draught) * (core - 20)
        case += 0.05 * (core - case)
        rows.append((core, case))
    cores, cases = np.transpose(rows)
    return Run(cores, generator.normal(cases, 0.3), control=power, t=0.5 * np.arange(steps))
