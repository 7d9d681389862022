import pytest
from hypothesis import given
from hypothesis import strategies as st

from kbr_filter import Config, KbrError
from kbr_filter.base.functions import import_function
from kbr_filter.model.config import load_config

TEXT = "# für den Roboter\nmethod: local\nlocal:\n  ridge: 1e-3\n  active: 64\npaper:\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("text", [TEXT, TEXT.replace("\n", "\r\n"), TEXT.replace("  ", "\t")])
def test_a_config_reads_however_it_was_saved(tmp_path, text, encoding):
    (path := tmp_path / "config.yaml").write_bytes(text.encode(encoding))
    assert load_config(path) == Config(method="local", local={"ridge": 0.001, "active": 64})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("methd: local", "no setting 'methd'; it has method"),
        ("method: best", "one of auto, local"),
        ("local: {ridge: -1}", "local.ridge must be a number from 0"),
        ("local: 3", "name: value"),
        ("- a", "name: value"),
        ("dynamics: os.system", "module:function"),
        ("a: [", "not valid YAML"),
        ("effort: 1\neffort: 2", "'effort' is given twice"),
    ],
)
def test_a_bad_config_names_the_file_and_the_cause(tmp_path, text, message):
    (path := tmp_path / "config.yaml").write_text(text)
    with pytest.raises(KbrError, match=f"config.yaml.*{message}"):
        load_config(path)


@given(
    st.sampled_from(["", "effort: ", "local: ", "features: ", "local:\n ridge: "]),
    st.binary(max_size=12),
)
def test_any_bytes_give_a_config_or_a_clear_error(tmp_path_factory, start, rest):
    (path := tmp_path_factory.getbasetemp() / "any.yaml").write_bytes(start.encode() + rest)
    try:
        outcome = load_config(path)
    except KbrError as error:
        outcome = str(error)
    assert isinstance(outcome, Config) or "any.yaml" in outcome


def test_functions_come_from_the_working_folder(tmp_path, monkeypatch):
    (tmp_path / "my_own_robot.py").write_text("def move(state, dt): return state + dt")
    monkeypatch.chdir(tmp_path)
    assert import_function("my_own_robot:move")(1, 2) == 3
