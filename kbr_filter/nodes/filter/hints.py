"""An initial pose is a hint. A second filter tries it on the next observation, and may lose."""

from kbr_filter.filters.filter import Estimate
from kbr_filter.filters.status import OK
from kbr_filter.model.model import Model

# A hint is contradicted if its novelty exceeds the filter's own by this much: for a filter that
# is localised, and for one that is not.
EXCESS_IF_LOCALISED, EXCESS_IF_LOST = 0.35, 0.6
# One reading of a vector sensor says far less than a scan or a frame does.
WEAK_SENSOR = 4.0


def is_overruled(model: Model, hinted: Estimate, own: Estimate) -> bool:
    """After one observation, from the hint and without it. A blinded sensor overrules nothing."""
    excess = EXCESS_IF_LOCALISED if own.status == OK else EXCESS_IF_LOST
    excess *= 1.0 if any(kernel.search_turns for kernel in model.kernels) else WEAK_SENSOR
    return own.novelty < 1 and hinted.novelty > own.novelty + excess
