"""Pictures of fitted estimators. They need Matplotlib, which is in the ``plot`` extra."""

import math
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from sknnqp._core.parameters import check_choice, check_integer

__all__ = ["ComponentsDisplay", "ConvergenceDisplay"]


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "sknnqp.plotting needs Matplotlib. Install it, or the plot extra of sknnqp."
        ) from error
    return pyplot


def _holder(estimator: Any, attribute: str) -> Any:
    """Return the fitted estimator, or the last one inside a search or pipeline, that has it."""
    check_is_fitted(estimator)
    found = _search(estimator, attribute)
    if found is None:
        raise ValueError(f"{type(estimator).__name__} has no {attribute} to plot.")
    return found


def _search(estimator: Any, attribute: str) -> Any:
    if hasattr(estimator, attribute):
        return estimator
    inner = [getattr(estimator, "best_estimator_", None)]
    inner += [step for _, step in getattr(estimator, "steps", [])[::-1]]
    for candidate in inner:
        if candidate is not None and (found := _search(candidate, attribute)) is not None:
            return found
    return None


class ConvergenceDisplay:
    """The objective of a fit, report by report.

    Parameters
    ----------
    loss_curve : array-like of shape (n_reports,)
        The objective at each report.
    name : str, optional
        The curve's label in the legend.

    Attributes
    ----------
    line_ : matplotlib.lines.Line2D
        The curve.
    ax_ : matplotlib.axes.Axes
        Its axes.
    figure_ : matplotlib.figure.Figure
        Their figure.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from sknnqp import NMF
    >>> from sknnqp.plotting import ConvergenceDisplay
    >>> model = NMF(4, random_state=0).fit(load_digits().data)
    >>> ConvergenceDisplay.from_estimator(model).ax_.get_ylabel()
    'Objective'
    """

    def __init__(self, loss_curve: ArrayLike, *, name: str | None = None) -> None:
        self.loss_curve = loss_curve
        self.name = name

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, name: str | None = None, ax: Any = None, **line_options: Any
    ) -> Self:
        """Plot the ``loss_curve_`` of a fitted estimator.

        Parameters
        ----------
        estimator : estimator
            Anything with ``loss_curve_``, or a pipeline or search that holds one.
        name : str, optional
            The curve's label; by default the estimator's class.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure. Pass another display's ``ax_`` to compare.
        **line_options
            For `matplotlib.axes.Axes.plot`.

        Returns
        -------
        ConvergenceDisplay
            The display, drawn.
        """
        model = _holder(estimator, "loss_curve_")
        return cls(model.loss_curve_, name=name or type(model).__name__).plot(ax, **line_options)

    def plot(self, ax: Any = None, **line_options: Any) -> Self:
        """Draw the curve on `ax`; on a logarithmic scale if it spans more than a factor of ten."""
        curve = np.asarray(self.loss_curve, float)
        if curve.ndim != 1 or not curve.size:
            raise ValueError(f"loss_curve must be a vector of values; its shape is {curve.shape}.")
        self.ax_ = _pyplot().subplots(layout="constrained")[1] if ax is None else ax
        self.figure_ = self.ax_.figure
        options = {"label": self.name, "marker": "." if len(curve) <= 50 else "", **line_options}
        (self.line_,) = self.ax_.plot(np.arange(1, len(curve) + 1), curve, **options)
        drawn = np.concatenate([line.get_ydata() for line in self.ax_.lines])
        spans_decades = 0 < 10 * drawn.min() < drawn.max()
        self.ax_.set(
            xlabel="Report", ylabel="Objective", yscale="log" if spans_decades else "linear"
        )
        self.ax_.locator_params(axis="x", integer=True, min_n_ticks=1)
        if options["label"]:
            self.ax_.legend()
        return self


class ComponentsDisplay:
    """The components of a factorisation: as their top terms, as images, or as spectra.

    Parameters
    ----------
    components : array-like of shape (n_components, n_features)
        The components, one a row.
    kind : {"auto", "terms", "images", "spectra"}, default="auto"
        ``"auto"`` draws images if `image_shape` is given; else terms if `feature_names` is and
        `positions` is not; else spectra.
    feature_names : array-like of shape (n_features,), optional
        The terms.
    n_top : int, default=10
        How many terms to show for each component.
    image_shape : tuple of int, optional
        (height, width), or (height, width, 3) for colour.
    positions : array-like of shape (n_features,), optional
        Where each feature lies along a spectrum, such as its wavelength.
    stability : array-like of shape (n_components,), optional
        Shown beside each component's name, as `ConsensusNMF` reports it.

    Attributes
    ----------
    axes_ : ndarray of matplotlib.axes.Axes
        One for each component; for spectra, one for all.
    figure_ : matplotlib.figure.Figure
        Their figure.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from sknnqp import NMF
    >>> from sknnqp.plotting import ComponentsDisplay
    >>> model = NMF(4, random_state=0).fit(load_digits().data)
    >>> len(ComponentsDisplay.from_estimator(model, image_shape=(8, 8)).axes_)
    4
    """

    def __init__(
        self,
        components: ArrayLike,
        *,
        kind: str = "auto",
        feature_names: ArrayLike | None = None,
        n_top: int = 10,
        image_shape: tuple[int, ...] | None = None,
        positions: ArrayLike | None = None,
        stability: ArrayLike | None = None,
    ) -> None:
        self.components = components
        self.kind = kind
        self.feature_names = feature_names
        self.n_top = n_top
        self.image_shape = image_shape
        self.positions = positions
        self.stability = stability

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None, **options: Any) -> Self:
        """Plot the ``components_`` of a fitted estimator.

        Parameters
        ----------
        estimator : estimator
            Anything with ``components_``, or a pipeline or search that holds one. Feature names
            come from the estimator, or from the steps before it. Its ``stability_``, if it has
            one, is shown too.
        ax : matplotlib.axes.Axes or array-like of them, optional
            Where to draw, as in `plot`.
        **options
            The parameters of `ComponentsDisplay`.

        Returns
        -------
        ComponentsDisplay
            The display, drawn.
        """
        model = _holder(estimator, "components_")
        if options.get("feature_names") is None:
            options["feature_names"] = _feature_names(estimator, model)
        options.setdefault("stability", getattr(model, "stability_", None))
        return cls(model.components_, **options).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`: one axes for spectra, and otherwise one for each component."""
        components = np.asarray(self.components, float)
        kind = self._checked_kind(components)
        count = 1 if kind == "spectra" else len(components)
        if ax is None:
            self.axes_ = self._new_axes(kind, count)
        elif (given := np.ravel(np.asarray(ax, object))).size < count:
            raise ValueError(
                f"ax must hold {count} axes, one for each component, not {given.size}."
            )
        else:
            self.axes_ = given[:count]
        self.figure_ = self.axes_[0].figure
        if kind == "spectra":
            self._draw_spectra(self.axes_[0], components)
            return self
        draw = self._draw_terms if kind == "terms" else self._draw_image
        for number, (axes, component) in enumerate(zip(self.axes_, components, strict=True)):
            draw(axes, component)
            axes.set_title(self._label(number, "\n"), fontsize="small")
        return self

    def _label(self, number: int, separator: str) -> str:
        if self.stability is None:
            return f"Component {number}"
        return f"Component {number}{separator}stability {np.asarray(self.stability)[number]:.2f}"

    def _checked_kind(self, components: Any) -> str:
        check_choice("kind", self.kind, ("auto", "terms", "images", "spectra"))
        check_integer("n_top", self.n_top, 1)
        if components.ndim != 2 or not components.size:
            raise ValueError(f"components must be a matrix; its shape is {components.shape}.")
        n = components.shape[1]
        lengths = {"feature_names": n, "positions": n, "stability": len(components)}
        for name, length in lengths.items():
            values = getattr(self, name)
            if values is not None and np.shape(values) != (length,):
                raise ValueError(f"{name} must have shape ({length},), not {np.shape(values)}.")
        kind, shape = self.kind, self.image_shape
        if kind == "auto" and shape is not None:
            kind = "images"
        elif kind == "auto":
            is_named = self.feature_names is not None and self.positions is None
            kind = "terms" if is_named else "spectra"
        if kind == "images" and not _is_image_shape(shape, n):
            raise ValueError(
                f"image_shape must be (height, width) or (height, width, 3), with {n} entries in "
                f"all. Got {shape!r} instead."
            )
        return kind

    def _new_axes(self, kind: str, count: int) -> Any:
        columns = min(count, 5) if kind == "terms" else min(count, math.ceil((2 * count) ** 0.5))
        rows = math.ceil(count / columns)
        sizes = {"terms": (2.3, 0.6 + 0.2 * self.n_top), "images": (1.2, 1.4), "spectra": (7, 4)}
        width, height = sizes[kind]
        figure = _pyplot().figure(figsize=(columns * width, rows * height), layout="constrained")
        return np.array([figure.add_subplot(rows, columns, k + 1) for k in range(count)], object)

    def _draw_terms(self, axes: Any, component: Any) -> None:
        top = np.argsort(-component, kind="stable")[: self.n_top]
        top = top[component[top] > 0]
        names = top if self.feature_names is None else np.asarray(self.feature_names)[top]
        axes.barh(np.arange(len(top)), component[top])
        # A term such as "$5 or $6" is not a formula.
        axes.set_yticks(np.arange(len(top)), list(map(str, names)), parse_math=False)
        axes.invert_yaxis()
        axes.tick_params(labelsize="small")

    def _draw_image(self, axes: Any, component: Any) -> None:
        image = component.reshape(self.image_shape) / (abs(component).max() or 1)
        axes.imshow(image, cmap="gray_r", vmin=min(image.min(), 0), vmax=1, interpolation="nearest")
        axes.set(xticks=[], yticks=[])

    def _draw_spectra(self, axes: Any, components: Any) -> None:
        positions = np.arange(components.shape[1]) if self.positions is None else self.positions
        for number, component in enumerate(components):
            axes.plot(positions, component, label=self._label(number, ", "))
        axes.set(xlabel="Feature" if self.positions is None else "Position", ylabel="Weight")
        axes.legend(fontsize="small", ncols=math.ceil(len(components) / 10))


def _is_image_shape(shape: Any, n_entries: int) -> bool:
    sides = np.ravel(shape).tolist()
    if not all(isinstance(side, int) and side > 0 for side in sides):
        return False
    return len(sides) >= 2 and sides[2:] in ([], [3]) and math.prod(sides) == n_entries


def _feature_names(estimator: Any, model: Any) -> Any:
    """Return the names of what `model` takes in, if it or the steps before it know them."""
    pipeline = getattr(estimator, "best_estimator_", estimator)
    steps = [step for _, step in getattr(pipeline, "steps", [])]
    if hasattr(model, "feature_names_in_") or model not in steps[1:]:
        return getattr(model, "feature_names_in_", None)
    try:
        names = pipeline[: steps.index(model)].get_feature_names_out()
    except AttributeError:
        return None
    # scikit-learn makes up x0, x1, ... for columns that have no names.
    return None if names[0] == "x0" else names
