"""Says in plain words which update a model's KBR filter runs."""

from collections.abc import Sequence

from kbr_filter.filters.beliefs.gaussians import GaussianModel
from kbr_filter.filters.beliefs.particles import ParticleModel
from kbr_filter.filters.beliefs.samples import SampleModel
from kbr_filter.filters.navigation.model import NavigationModel
from kbr_filter.filters.paper.markov import PaperModel
from kbr_filter.filters.plant.model import PlantModel
from kbr_filter.sensors.kernel import SensorKernel

FORMULAS = {"paper": "the paper's formula", "weighted": "the importance-weighted formula"}
LIMIT = "weighing {} by their likeness to the reading, which is the rule's limit for a large ridge"
INSTEAD = "; --method paper applies the rule itself"


def update_in_words(
    model: SampleModel | GaussianModel | ParticleModel | PaperModel | PlantModel | NavigationModel,
    kernels: Sequence[SensorKernel],
) -> str:
    if isinstance(model, PaperModel):
        return f"the Kernel Bayes' Rule on all training pairs, by {FORMULAS[model.settings.rule]}"
    if model.rule and model.rule.errors is not None:
        pairs = "pairs of predicted states and readings with held-out errors"
        return f"the Kernel Bayes' Rule on {pairs}, by {FORMULAS[model.rule.formula]}"
    if model.rule:
        return f"the Kernel Bayes' Rule on pairs near the belief, by {FORMULAS[model.rule.formula]}"
    if isinstance(model, PlantModel):
        return f"a Kalman update on what the memory reads, not the Kernel Bayes' Rule{INSTEAD}"
    if isinstance(model, ParticleModel):
        return LIMIT.format("particles") + INSTEAD
    if isinstance(model, GaussianModel | NavigationModel):
        refinements = dict.fromkeys(filter(None, (each.refinement for each in kernels)))
        return f"{' and '.join(refinements)}, not the Kernel Bayes' Rule{INSTEAD}"
    if model.sampling.ridge:
        return f"the Kernel Bayes' Rule on the likely samples, by {FORMULAS['weighted']}"
    return LIMIT.format("training samples") + INSTEAD
