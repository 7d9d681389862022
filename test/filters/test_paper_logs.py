import numpy as np

from kbr_filter import Config, Model, read_log, train


def test_a_saved_untuned_model_tracks_ble_and_smoothing_helps(data_folder, tmp_path):
    logs = sorted((data_folder / "ble" / "train").glob("*.csv"))
    config = Config(method="low-rank", rule="weighted", effort=0)
    trained = train(logs, state="x,y", observation="rssi_*", config=config, jobs=1)
    trained.save(tmp_path / "model.npz")
    model = Model.load(tmp_path / "model.npz")
    truth, filtered, smoothed = [], [], []
    for log in sorted((data_folder / "ble" / "test").glob("*.csv")):
        steps, live = list(read_log(log, model)), model.filter()
        truth += np.genfromtxt(log, delimiter=",", names=True)[["x", "y"]].tolist()
        filtered += [live.step(step.t, step.observation).mean for step in steps]
        smoothed += [estimate.mean for estimate in model.filter().smooth(steps)]
    guessed, before, after = (
        np.linalg.norm(np.subtract(truth, track))
        for track in (model.training_states.mean(axis=0), filtered, smoothed)
    )
    assert after < before < guessed / 2
