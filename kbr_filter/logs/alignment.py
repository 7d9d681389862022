"""What the aligner has to say of a whole log."""

import warnings
from collections.abc import Mapping
from pathlib import Path

from kbr_filter.base.errors import KbrError, KbrWarning
from kbr_filter.sensors.alignment.aligner import Aligner
from kbr_filter.sensors.alignment.ticks import SECOND, span_text


def report_alignment(log: Path, aligner: Aligner, reasons: Mapping[str, str]) -> None:
    """Refuse topics that are empty or apart in time; `reasons` say why one may be empty."""
    for topic in aligner.topics:
        if topic not in aligner.spans:
            reason = reasons.get(topic, "none that the model uses was recorded")
            raise KbrError(f"{log}: {topic} has no usable message: {reason}")
    early = min(aligner.spans, key=lambda topic: aligner.spans[topic][1])
    late = max(aligner.spans, key=lambda topic: aligner.spans[topic][0])
    if aligner.spans[late][0] - aligner.spans[early][1] > SECOND // 2:
        raise KbrError(
            f"{log}: {early} and {late} never overlap in time: {early} spans "
            f"{span_text(*aligner.spans[early])}, and {late} {span_text(*aligner.spans[late])}; "
            "record them together, stamped by one clock"
        )
    for count, text in (
        (aligner.dropped, "dropped {} message(s) with equal or out-of-order stamps"),
        (aligner.jumps, "the clock jumps {} time(s), and each jump starts a new run"),
    ):
        if count:
            warnings.warn(f"{log}: {text.format(count)}", KbrWarning, stacklevel=2)
