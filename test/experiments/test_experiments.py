import numpy as np
import pytest

from experiments import camera, filtering, likelihood_free, posterior
from experiments.gaussian_model import GaussianModel
from experiments.results import Table


@pytest.fixture
def quick(tmp_path, capsys):
    def run(experiment):
        figure = tmp_path / "new folder" / "figure.png"
        tables = experiment.main(["--quick", "--figure", str(figure)])
        assert figure.read_bytes().startswith(b"\x89PNG")
        printed = capsys.readouterr().out
        assert " ± " in printed
        assert "nan" not in printed
        return tables

    return run


def test_posterior_is_seeded_and_every_method_uses_the_observation(quick):
    (table,), (again,) = quick(posterior), quick(posterior)
    assert str(table) == str(again)
    for row in (
        "KBR, median",
        "KBR, 10-fold",
        "KDE + IW, least squares",
        "KDE + IW, best bandwidth",
    ):
        assert table.summary(row, 8)[0] < table.summary("prior mean", 8)[0]


def test_likelihood_free_errors_fall_with_more_simulations(quick):
    (table,) = quick(likelihood_free)
    errors = [table.summary(row, "MSE")[0] for row in table.rows]
    assert len(errors) == 2 * len(likelihood_free.METHODS)
    assert (np.array(errors[1::2]) < errors[::2]).all()


def test_filtering_has_the_particle_filter_as_its_floor(quick):
    weak, strong = quick(filtering)
    assert weak.summary("KBR", 400)[0] < 2 * 0.2**2
    for row in ("KBR", "weighted rule", "EKF", "UKF"):
        assert strong.summary("particle filter", 400)[0] < strong.summary(row, 400)[0]


def test_camera_filters_beat_a_fixed_guess(quick):
    (table,) = quick(camera)
    rotations, _ = camera.film(1000, np.random.default_rng(0))
    guess = np.sum((rotations - np.eye(3)) ** 2) / len(rotations)
    for row in (camera.GAUSS, camera.TRACE, camera.MATRIX, camera.QUATERNION):
        assert table.summary(row, 1e-3)[0] < guess / 2


def test_the_closed_form_posterior_is_the_regression_of_x_on_y():
    generator = np.random.default_rng(0)
    model = GaussianModel(3, generator)
    x = model.draw_prior(generator, 200_000)
    y = model.simulate(x, generator)
    design = np.column_stack([y, np.ones(len(y))])
    fitted = design[:20] @ np.linalg.lstsq(design, x, rcond=None)[0]
    np.testing.assert_allclose(model.posterior_mean(y[:20]), fitted, atol=0.04)


def test_a_table_shows_the_standard_error():
    table = Table("title", "corner")
    table.add("method", 2, 1.0, 3.0)
    assert "| method | 2.0 ± 1.0 |" in str(table)
