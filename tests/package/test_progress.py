"""`verbose`, and scikit-learn's callbacks."""

import pytest
from numpy.testing import assert_array_equal

from tests.package.models import NAMES, data, make, weights

each_estimator = pytest.mark.parametrize("name", NAMES)


@each_estimator
def test_verbose_prints_and_changes_nothing(name, capsys):
    silent = make(name).fit(*data())
    assert capsys.readouterr().out == ""
    talkative = make(name, verbose=1).fit(*data())
    assert f"[{name}] iteration" in capsys.readouterr().out
    assert_array_equal(weights(talkative), weights(silent))


class Recorder:
    def __init__(self, stop_after=None):
        self.events, self.stop_after = [], stop_after

    def setup(self, estimator, context):
        self.events.append("setup")

    def on_fit_task_begin(self, estimator, context):
        self.events.append("begin")

    def on_fit_task_end(self, estimator, context):
        self.events.append("end")
        return self.events.count("end") == self.stop_after

    def teardown(self, estimator, context):
        self.events.append("teardown")


@each_estimator
def test_callbacks_hear_of_every_task(name):
    pytest.importorskip("sklearn.callback")
    recorder = Recorder()
    make(name).set_callbacks(recorder).fit(*data())
    events = recorder.events
    assert events[:4] == ["setup", "begin", "begin", "end"]
    assert events[-2:] == ["end", "teardown"]
    assert events.count("begin") == events.count("end")


def test_a_callback_can_stop_a_fit():
    pytest.importorskip("sklearn.callback")
    model = make("ProjectedQuasiNewtonNNLS").set_callbacks(Recorder(stop_after=2))
    with pytest.warns(UserWarning, match="did not converge"):
        model.fit(*data())
    assert (model.n_iter_, model.converged_) == (2, False)


@each_estimator
def test_progress_bar(name, capsys):
    callback = pytest.importorskip("sklearn.callback")
    make(name).set_callbacks(callback.ProgressBar()).fit(*data())
    shown = capsys.readouterr().out
    assert name in shown
    assert "100%" in shown
