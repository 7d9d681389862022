import pytest

from kbr_filter import Model


@pytest.mark.parametrize("options", [[], ["--state", "x,y,yaw"]])
def test_update_says_what_changed_and_draws_it(cli, circuit, tmp_path, options):
    before, new, report = (
        (circuit / "model.npz").read_bytes(),
        tmp_path / "new",
        tmp_path / "r.html",
    )
    logs = circuit / "a.csv", circuit / "b.csv"
    status, out, _ = cli(
        "update", circuit / "model.npz", *logs, *options, "--report", report, "-o", new
    )
    assert status == 0
    assert "readings" in out
    assert "held out" in report.read_text()
    assert Model.load(new).summary["updates"]["count"] == 1
    assert (circuit / "model.npz").read_bytes() == before


@pytest.mark.parametrize("name", ["model.npz", "a.csv"])
def test_update_never_writes_over_its_input(cli, circuit, name):
    before = (circuit / name).read_bytes()
    status, _, err = cli("update", circuit / "model.npz", circuit / "a.csv", "-o", circuit / name)
    assert (status, (circuit / name).read_bytes()) == (2, before)
    assert "input" in err
