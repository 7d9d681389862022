import numpy as np
import pytest
from worlds import PLANAR, planar_run, position_errors, replay, rms, train_planar

from kbr_filter import Config, KbrError, Run, evaluate, train
from kbr_filter.data.layout import Layout, Sensor
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.training.pairs.corpus import build_corpus
from kbr_filter.training.pairs.encoding import fit_vectors
from kbr_filter.training.pairs.folds import make_folds
from kbr_filter.training.pairs.screening import Screening
from kbr_filter.training.tuning.descent import by_loss, descend

QUICK = Config(effort=0)


def corpus_of(*runs):
    layout = Layout(StateSpace(("a",)), (Sensor("y", 1),))
    return build_corpus(
        list(runs), layout, fit_vectors(list(runs), layout, 32, (), Screening({}, []))
    )


def ramp(t, start=0.0):
    return Run(start + np.asarray(t), np.asarray(t), t=t)


def test_no_transition_spans_a_gap_or_two_runs():
    corpus = corpus_of(ramp(np.r_[0:30, 500:530.0]), ramp(np.arange(30.0), start=-900))
    assert corpus.samples.successors == pytest.approx(corpus.samples.states + 1)
    assert len(np.unique(corpus.samples.segment)) == 3


def test_uneven_steps_give_successors_one_period_later():
    corpus = corpus_of(ramp(np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 200))))
    assert corpus.samples.successors == pytest.approx(corpus.samples.states + corpus.period)


def test_rows_without_truth_are_not_trained_on():
    run = ramp(np.arange(60.0))
    run.states[10:20] = np.nan
    assert len(corpus_of(run).samples) == 50


def test_folds_are_long_blocks_that_training_does_not_see():
    for fold in make_folds(corpus_of(ramp(np.arange(500.0))), 10_000):
        assert len(fold.held_out) == 100
        assert np.all(np.diff(fold.held_out.t) == 1)
        assert not set(fold.held_out.states[:, 0]) & set(fold.training.states[:, 0])


def test_an_hour_of_standing_still_does_not_swamp_the_model():
    run, generator = planar_run(1200, 1), np.random.default_rng(0)
    parked = run[np.r_[0:600, np.full(36_000, 600), 600:1200]]
    parked.t = 0.1 * np.arange(len(parked))
    parked.states[600:-600] += generator.normal(0, 0.003, (36_000, 3))
    parked.observations[600:-600] += generator.normal(0, 0.05, (36_000, 6))
    plain, padded = (train(each, **PLANAR, config=QUICK) for each in (run, parked))
    assert padded.summary["samples"] < 1400
    test = planar_run(200, 7)
    before, after = (
        rms(position_errors(replay(each.filter(), test), test)) for each in (plain, padded)
    )
    assert after < 1.2 * before


def test_any_number_of_jobs_gives_the_same_model(tmp_path):
    runs, config = (
        [planar_run(150, seed) for seed in (1, 2, 3)],
        Config(effort=0.15, method="local"),
    )
    for jobs in (1, 2):
        train(runs, **PLANAR, config=config, jobs=jobs).save(tmp_path / f"{jobs}.npz")
    assert (tmp_path / "1.npz").read_bytes() == (tmp_path / "2.npz").read_bytes()


@pytest.mark.parametrize("method", ["low-rank", "dense"])
def test_the_papers_filters_are_selectable_with_fixed_constants(method):
    model = train_planar(
        Config(effort=0, method=method, rule="weighted", paper={"delta": 0.003}), 450
    )
    assert model.method == method
    assert model.summary["constants"]["kbr"]["delta"] == 0.003
    assert evaluate(model, planar_run(80, 7), filters="kbr").scores["kbr"]["median"] < 0.3


@pytest.mark.parametrize(("belief", "features"), [("samples", 32), ("plant", 16)])
def test_a_wide_sensor_is_reduced_and_survives_missing_channels(belief, features):
    mixing = np.random.default_rng(0).normal(size=(5, 300))

    def wide(run, share):
        values = run.observations[:, :5] @ mixing
        values[np.random.default_rng(1).random(values.shape) < share] = np.inf
        return Run(run.states[:, :2], values, t=run.t)

    config = Config(effort=0, belief=belief)
    model = train([wide(planar_run(300, seed), 0.05) for seed in (1, 2, 3)], config=config)
    assert model.summary["features"] == features
    assert (
        evaluate(model, wide(planar_run(100, 7), 0.6), filters="kbr").scores["kbr"]["median"] < 0.25
    )


def test_a_sensor_that_tells_nothing_gives_a_model_that_says_so():
    runs = [planar_run(300, seed) for seed in (1, 2, 3)]
    for seed, run in enumerate(runs):
        run.observations[:] = np.random.default_rng(seed).normal(size=run.observations.shape)
    model = train(runs, **PLANAR, config=QUICK)
    assert "This model is poor" in model.describe()
    assert {each.status for each in replay(model.filter(), runs[0][:30])} == {"lost"}


def test_a_poor_model_is_lost_also_where_the_state_is_no_place():
    level = np.sin(np.arange(900) / 9)
    run = Run(level, np.random.default_rng(0).normal(size=(900, 2)))
    model = train(run, state="level", config=QUICK)
    for kind in ("kbr", "ekf", "ukf"):
        assert {each.reason for each in replay(model.filter(kind), run[:30])} == {"poor model"}


def test_feature_functions_are_refused_for_runs_which_have_no_images():
    with pytest.raises(KbrError, match="features already"):
        train(planar_run(99, 1), **PLANAR, config=Config(features={"r1": "math:sqrt"}))


def test_a_single_pass_is_pointed_out():
    assert "only once" in train(planar_run(190, 1), **PLANAR, config=QUICK).describe()


@pytest.mark.parametrize("rows", [20, 21, 35])
def test_the_shortest_logs_train(rows):
    run = planar_run(rows, 1)
    model = train(run, **PLANAR, config=Config(effort=0.2), jobs=1)
    assert position_errors(replay(model.filter(), run), run).mean() < 0.5


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (ramp(np.arange(5.0)), "only 5 of 5 rows"),
        (Run(np.ones(50), np.arange(50)), "state never changes"),
        (Run(np.arange(50), np.ones(50)), "no observation channel varies"),
        (Run(np.arange(50), np.arange(50), t=np.zeros(50)), "time never advances"),
        (
            Run(np.arange(50), np.arange(50), motion=np.ones((50, 2))),
            "needs a state with a heading",
        ),
        (Run(np.arange(3), np.ones((3, 70_000))), "1 to 65536 values"),
    ],
)
def test_logs_that_cannot_be_learned_from_are_refused(run, message):
    with pytest.raises(KbrError, match=message):
        train(run, config=QUICK)


def test_the_dense_filter_refuses_a_long_log():
    with pytest.raises(KbrError, match="at most 5000 samples"):
        train(ramp(np.arange(6000.0)), method="dense")


def test_the_search_descends_within_its_budget_and_leaves_fixed_constants():
    tried = []

    def loss(constants):
        tried.append(constants)
        return 1 + (constants["a"] - 7) ** 2 + (constants["b"] - 1) ** 2

    start, choices = {"a": 4, "b": 4}, {"a": range(10), "b": range(10)}
    assert descend(by_loss(loss), start, choices, {}, 99) == {"a": 7, "b": 1}
    assert descend(by_loss(loss), start, choices, {"b": 2.5}, 99) == {"a": 7, "b": 2.5}
    tried.clear()
    descend(by_loss(loss), start, choices, {}, 3)
    assert len(tried) == 3


def test_a_long_log_keeps_its_sparse_places_and_thins_its_crowded_ones():
    t = np.arange(40_000.0)
    states = np.where(t < 39_000, np.sin(t / 20), (t - 39_000) / 100)
    run = Run(states, np.random.default_rng(0).normal(states, 0.05))
    kept = train(run, config=Config(effort=0, belief="samples")).training_states
    assert len(kept) < 25_000
    assert np.sum(kept > 1.5) == np.sum(states > 1.5)
