import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from building import laser_run
from camera_runs import filmed
from hypothesis import given
from hypothesis import strategies as st
from worlds import planar_run, position_errors, replay, rms, train_planar

from kbr_filter import Config, KbrError, Model, update
from kbr_filter.logs.reader import read_runs

FOLDER = Path(__file__).parent / "released_models"
RELEASED = sorted(FOLDER.glob("*.npz"))
# As the release that wrote the file gave them: the KBR filter's RMSE, and each baseline's last mean
# and variances.
RESULTS = json.loads((FOLDER / "results.json").read_text())
NEVER_USED = {"v1_cloud": ("features", "gains", "targets", "shares")}
# They said which channels held a frame or a cloud.
PACKING = "offsets", "gains", "channels"


@pytest.fixture(scope="module")
def model():
    return train_planar(Config(effort=0, dynamics="math:hypot"), 300, motion="twist")


@pytest.fixture(scope="module")
def saved(model, tmp_path_factory):
    model.save(path := tmp_path_factory.mktemp("model") / "model.npz")
    return path


def arrays_in(path):
    with np.load(path, allow_pickle=False) as archive:
        return dict(archive)


def rewritten(saved, path, edit):
    arrays = arrays_in(saved)
    header = json.loads(arrays["header"].tobytes())
    edit(header, arrays)
    np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    return path


@pytest.mark.parametrize("kind", ["kbr", "ekf", "ukf"])
def test_a_loaded_model_gives_the_same_estimates(model, saved, kind):
    run = planar_run(30, 7, "twist")
    before, after = (replay(each.filter(kind), run)[-1] for each in (model, Model.load(saved)))
    assert np.array_equal(before.mean, after.mean)
    assert np.array_equal(before.covariance, after.covariance)


def test_the_file_names_no_code(saved):
    assert b"hypot" not in saved.read_bytes()


def drive_for(path, model):
    if (bag := path.with_suffix(".mcap")).exists():
        return read_runs(bag, model.layout)[0].run
    if "laser" in path.stem:
        run = laser_run(1, laps=0.3)
        run.observations += np.random.default_rng(1).normal(0, 0.02, run.observations.shape)
        return run
    if "frame" in path.stem:
        return filmed(12, 1, model.layout.motion != "none", 0.6)
    return planar_run(60, 7, "twist" if model.layout.motion == "twist" else None)


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: path.stem)
def test_a_released_model_file_opens_whole(path, tmp_path):
    model, results = Model.load(path), RESULTS[path.stem]
    run = drive_for(path, model)
    assert rms(position_errors(replay(model.filter(), run), run)) <= 1.1 * results["kbr"]
    for kind in ("ekf", "ukf"):
        mean, covariance, *_ = replay(model.filter(kind), run)[-1]
        # The release rounded a cloud's points to 4 mm, and its frames differ with OpenCV's version.
        rounding = float(path.stem in ("v3_surfaces", "v3_frames"))
        assert mean == pytest.approx(results[kind][: len(mean)], rel=1e-4, abs=1e-4 * rounding)
        variances = results[kind][len(mean) :]
        assert covariance.diagonal() == pytest.approx(variances, rel=1e-4 + 1e-3 * rounding)
    assert ("cannot tell" if "map" in path.stem else "held-out") in model.describe()
    model.save(tmp_path / "again.npz")
    unused = NEVER_USED.get(path.stem, PACKING if model.layout.needs_measurements else ())
    kept = {array.tobytes() for array in arrays_in(tmp_path / "again.npz").values()}
    lost = {name for name, array in arrays_in(path).items() if array.tobytes() not in kept}
    assert {name.rpartition(".")[2] for name in lost} <= {"header", *unused}


def test_every_belief_of_each_release_has_a_file():
    headers = [json.loads(arrays_in(path)["header"].tobytes()) for path in RELEASED]
    found = {(each["version"], each["model"]["kbr"]["type"]) for each in headers}
    first = ["SampleModel", "TrackerModel", "CloudModel", "PaperModel"]
    second = [*first, "FrameModel", "FrameCloudModel"]
    third = ["SampleModel", "GaussianModel", "ParticleModel", "PaperModel"]
    beliefs = enumerate([first, second, third], 1)
    assert found == {(version, name) for version, names in beliefs for name in names}


@given(st.floats(0, 0.9999))
def test_a_cut_file_is_refused_by_name(saved, share):
    content = saved.read_bytes()
    (path := saved.with_name("cut.npz")).write_bytes(content[: int(share * len(content))])
    with pytest.raises(KbrError, match=r"cut.npz: is cut short"):
        Model.load(path)


@given(st.floats(0, 0.9999))
def test_a_flipped_byte_is_refused_or_harmless(saved, share):
    content = bytearray(saved.read_bytes())
    content[int(share * len(content))] ^= 0xFF
    (path := saved.with_name("flipped.npz")).write_bytes(content)
    try:
        Model.load(path).save(path)
        outcome = path.read_bytes()
    except KbrError as error:
        outcome = str(error)
    assert outcome == saved.read_bytes() or "flipped.npz" in outcome


def test_a_flipped_bit_in_an_arrays_header_is_refused_by_name(saved, tmp_path):
    content, path = saved.read_bytes(), tmp_path / "flipped.npz"
    start = content.index(b"\x93NUMPY", len(content) // 2)
    for at, bit in np.ndindex(80, 8):
        flipped = bytearray(content)
        flipped[start + at] ^= 1 << bit
        path.write_bytes(flipped)
        with pytest.raises(KbrError, match=r"flipped\.npz"):
            Model.load(path)


def test_foreign_files_are_refused_by_name(tmp_path):
    np.savez(tmp_path / "other.npz", header=np.array([{"pickled": 1}]))
    (tmp_path / "log.csv").write_text("t,x\n")
    for name in ("other.npz", "log.csv"):
        with pytest.raises(KbrError, match=f"{name}: is not a kbr_filter model"):
            Model.load(tmp_path / name)
    with pytest.raises(KbrError, match=r"absent\.npz: cannot be read"):
        Model.load(tmp_path / "absent.npz")


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda header, _: header.update(version=99), "version 99, from a newer"),
        (
            lambda header, _: header["model"]["kbr"]["guide"].update(active=10**12),
            "active samples",
        ),
        (
            lambda header, _: header["model"]["layout"]["sensors"][0].update(width=10**12),
            "1 to 65536",
        ),
        (lambda header, _: header["model"].update(period="soon"), "where a float belongs"),
        (lambda header, _: header["model"].update(summary={}), "damaged"),
        (
            lambda _, arrays: arrays["model.kbr.guide.transition.targets"].fill(10**6),
            "transfer matrix",
        ),
        (lambda _, arrays: arrays["model.kernels.0.likelihood.noise"].fill(np.nan), "not finite"),
        (lambda _, arrays: arrays.pop("model.kbr.radii"), "damaged"),
    ],
)
def test_a_file_that_does_not_add_up_is_refused(saved, tmp_path, edit, message):
    with pytest.raises(KbrError, match=f"edited.npz.*{message}"):
        Model.load(rewritten(saved, tmp_path / "edited.npz", edit))


def test_an_array_that_claims_an_absurd_size_is_refused(saved, tmp_path):
    claim = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
    np.lib.format.write_array_header_1_0(claim, header)
    (path := tmp_path / "absurd.npz").write_bytes(saved.read_bytes())
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("huge.npy", claim.getvalue())
    with pytest.raises(KbrError, match="claims the shape"):
        Model.load(path)


def test_a_failed_save_leaves_the_old_file(model, tmp_path, monkeypatch):
    def fail(*_, **__):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "model.npz").write_text("old")
    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises(KbrError, match="No space left"):
        model.save(path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: path.stem)
def test_a_released_model_is_updated_or_refused_with_a_remedy(path, tmp_path):
    model = Model.load(path)
    run = drive_for(path, model)
    if path.stem.endswith(("low_rank", "paper")):
        with pytest.raises(KbrError, match="--teacher"):
            update(model, run)
        return
    update(model, [run] * max(3, 60 // len(run)), state="truth").save(tmp_path / "new.npz")
    before, after = (
        rms(position_errors(replay(each.filter(initial=run.states[0]), run), run))
        for each in (model, Model.load(tmp_path / "new.npz"))
    )
    assert after <= 1.1 * before
