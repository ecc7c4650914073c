import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler

from sknnqp import NMF, ConsensusNMF, NonnegativeLeastSquares
from sknnqp.plotting import ComponentsDisplay, ConvergenceDisplay
from tests.nmf.problems import noisy

plt = pytest.importorskip("matplotlib.pyplot")
X = noisy(40, 12)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def model():
    return NMF(3, random_state=0).fit(X)


def test_curves_of_two_estimators_share_their_axes(model):
    first = ConvergenceDisplay.from_estimator(model)
    regressor = NonnegativeLeastSquares().fit(X, X[:, 0] + X[::-1, 1])
    second = ConvergenceDisplay.from_estimator(regressor, ax=first.ax_, name="NNLS", color="red")
    assert_array_equal(first.line_.get_ydata(), model.loss_curve_)
    assert_array_equal(second.line_.get_ydata(), regressor.loss_curve_)
    assert [text.get_text() for text in first.ax_.get_legend().texts] == ["NMF", "NNLS"]
    assert second.line_.get_color() == "red"


@pytest.mark.parametrize(
    ("curve", "scale"),
    [([100, 1], "log"), ([2, 1], "linear"), ([-1, -50], "linear"), ([0], "linear")],
)
def test_the_scale_suits_the_curve(curve, scale):
    display = ConvergenceDisplay(curve).plot()
    display.figure_.canvas.draw()
    assert display.ax_.get_yscale() == scale


def test_images(model):
    display = ComponentsDisplay.from_estimator(model, image_shape=(3, 4))
    assert len(display.figure_.axes) == 3
    for axes, component in zip(display.axes_, model.components_, strict=True):
        assert_allclose(axes.images[0].get_array(), component.reshape(3, 4) / component.max())


def test_stabilities_are_shown_in_titles_and_legends():
    model = ConsensusNMF(3, n_runs=3, resample=True, random_state=0).fit(np.round(9 * X))
    images = ComponentsDisplay.from_estimator(model, image_shape=(3, 4)).axes_
    legend = ComponentsDisplay.from_estimator(model).axes_[0].get_legend().texts
    for stability, axes, text in zip(model.stability_, images, legend, strict=True):
        assert f"stability {stability:.2f}" in axes.get_title()
        assert f"stability {stability:.2f}" in text.get_text()


def test_spectra_from_inside_a_search():
    pipeline = make_pipeline(MaxAbsScaler(), NMF(random_state=0))
    search = GridSearchCV(pipeline, {"nmf__n_components": [2]}, cv=2).fit(X)
    lines = ComponentsDisplay.from_estimator(search).axes_[0].lines
    assert_array_equal([line.get_ydata() for line in lines], search.best_estimator_[1].components_)
    placed = ComponentsDisplay.from_estimator(search, positions=np.arange(12) / 2)
    assert placed.axes_[0].lines[0].get_xdata()[-1] == 5.5


def test_terms_come_from_the_pipeline():
    texts = ["cat cat dog", "dog cat cat cat", "tax tax bank", "bank tax tax tax", "tax tax bank"]
    pipeline = make_pipeline(TfidfVectorizer(), NMF(2, random_state=0)).fit(texts)
    given = plt.subplots(1, 2)[1]
    ComponentsDisplay.from_estimator(pipeline, n_top=2, ax=given)
    terms = [[label.get_text() for label in axes.get_yticklabels()] for axes in given]
    assert sorted(terms) == [["cat", "dog"], ["tax", "bank"]]


@pytest.mark.parametrize(
    "bad",
    [
        {"kind": "bars"},
        {"image_shape": (5, 5)},
        {"image_shape": 12},
        {"image_shape": (-3, -4)},
        {"image_shape": (3.0, 4.0)},
        {"feature_names": ["a"]},
        {"positions": [1, 2]},
        {"stability": [1, 1]},
        {"n_top": 0},
    ],
    ids=str,
)
def test_bad_options_are_named_before_a_figure_opens(model, bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        ComponentsDisplay.from_estimator(model, **bad)
    assert not plt.get_fignums()


@pytest.mark.parametrize("display", [ComponentsDisplay, ConvergenceDisplay])
def test_an_estimator_with_nothing_to_show_is_refused(display):
    with pytest.raises(NotFittedError):
        display.from_estimator(NMF())
    with pytest.raises(ValueError, match="LinearRegression has no"):
        display.from_estimator(LinearRegression().fit(X, X[:, 0]))
