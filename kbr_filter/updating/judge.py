"""Whether an update keeps a part: it must gain where it learned, and do no harm elsewhere."""

from collections.abc import Callable

from kbr_filter.data.runs import Run
from kbr_filter.model.model import Model
from kbr_filter.sensors.revision import Change
from kbr_filter.training.pairs.labelling import NOTABLE_LOSS
from kbr_filter.updating.scoring import Score, score
from kbr_filter.updating.stretches import Split, in_blocks, in_halves

# It gives the model with that part revised; None if the runs show nothing of it.
Part = Callable[[Model, list[Run]], tuple[Model, Change] | None]


class _Trial:
    """For each split, the model with the parts that were kept, as learned from that split."""

    def __init__(self, model: Model, splits: list[Split]) -> None:
        self._splits, self._tried = splits, [model] * len(splits)
        self._found = self._score()
        self.keep()

    def tried(self, part: Part) -> Score | None:
        """None if no split shows anything of that part."""
        pairs = list(zip(self._kept, self._splits, strict=True))
        found = [part(model, split.learned) for model, split in pairs]
        self._tried = [own[0] if own else old for own, old in zip(found, self._kept, strict=True)]
        self._found = self._score()
        return self._found if any(found) else None

    def keep(self) -> None:
        self._kept, self.best = self._tried, self._found

    def _score(self) -> Score:
        return score(zip(self._tried, (each.held for each in self._splits), strict=True))


class Judge:
    def __init__(self, model: Model, stretches: list[Run], has_truth: bool) -> None:
        self._model, self._has_truth, self._has_changed = model, has_truth, False
        self._blocks = _Trial(model, in_blocks(stretches))
        self._halves = _Trial(model, in_halves(stretches))

    @property
    def score(self) -> Score:
        """On the held-out blocks, with the parts that were kept."""
        return self._blocks.best

    def keep(self) -> None:
        """The part that was judged last."""
        self._blocks.keep()
        self._halves.keep()
        self._has_changed = True

    def refusal(self, name: str, part: Part, is_asked: bool) -> str:
        """Why a part should stay as it is, if it should. One that `is_asked` for need not gain."""
        if reason := self._lack_of_evidence(name):
            return reason
        if (near := self._blocks.tried(part)) is None:
            return "the logs have none"
        far = self._halves.tried(part) or self._halves.best
        has_truth = self._has_truth
        if far.strays_more_than(self._halves.best) or (
            has_truth and near.strays_more_than(self.score)
        ):
            return "the new did worse on the held-out steps"
        gains = near.fits_better_than(self.score) or (has_truth and near.errs_less_than(self.score))
        if has_truth and name == "readings" and not self._has_changed:
            # Neighbouring readings are near copies, so blocks alone do not show a change.
            gains = far.errs_less_than(self._halves.best)
        if name == "frames":
            # Only new looks are added, and those gain on days that these logs do not show.
            gains = near.novelty < self.score.novelty
        return "" if gains or is_asked else "the old does as well on the held-out steps"

    def _lack_of_evidence(self, name: str) -> str:
        if name == "readings" and not self._has_truth and len(self._model.kernels) == 1:
            return "without truth they would only learn their own errors; give --state"
        is_one_pass = self._model.summary.get("new_places")
        if name in ("drift", "readings") and is_one_pass and self.score.lost < NOTABLE_LOSS:
            return "training passed each place once, and so cannot tell a change from another day"
        return ""
