"""psidx as a scikit-learn regressor."""

from collections.abc import Collection
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse

from psidx import Signal, Summary, fit, r2, summarize, tune
from psidx._base import warn
from psidx._data.arrays import unmasked
from psidx._data.channels import in_units
from psidx._data.entrance import check_order, expected_by
from psidx._data.outputs import with_times_of
from psidx._learn.options import FIT, TUNE, among
from psidx.checks import as_choice
from psidx.typing import Array

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.metadata_routing import MetadataRequest
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError('psidx.sklearn needs scikit-learn: pip install "scikit-learn>=1.6"') from error

__all__ = ["EXPECTED_FAILED_CHECKS", "PSIDRegressor", "Scorer"]

EXPECTED_FAILED_CHECKS = {
    "check_methods_sample_order_invariance": "rows are consecutive samples, so their order matters",
    "check_methods_subset_invariance": "a row's estimate depends on its neighbours in time",
}
"""The estimator checks that assume independent rows, for ``check_estimator(expected_failed_checks=)``."""

_DECODERS: dict[str, tuple[str, dict[str, str]]] = {
    "predict": ("predict", {}),
    "filter": ("filter", {}),
    "smooth": ("smooth", {}),
    "forward_backward": ("smooth", {"method": "forward_backward"}),
}


class PSIDRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Decodes a target from X, whose rows are consecutive samples of one recording.

    scikit-learn's X and y are psidx's y and z. NaN in either means not measured. Never shuffle the rows:
    cross-validate with ``TimeSeriesSplit``.

    Parameters
    ----------
    nx : int or None
        The number of states. With None it uses `psidx.tune`, and `fit`'s other options have no effect.
    horizon : int, optional
        By default as in `psidx.fit`, or a fifth of the samples if there are under 50.
    decoder : {"filter", "predict", "smooth", "forward_backward"}
        Whether a row's estimate uses the rows up to it, those before it, or all of them.
    nonlinear : bool, optional
        As for `psidx.tune`, and by default as there. It needs ``nx=None``.

    The other parameters are those of `psidx.fit`.

    Attributes
    ----------
    model_ : psidx.Model
    summary_ : psidx.Summary
        After `partial_fit`. It holds some of the rows, and so does a pickle of the estimator.
    n_features_in_, feature_names_in_
    """

    # With metadata routing on, u reaches every method without set_fit_request and the like.
    __metadata_request__fit = {"u": True}  # noqa: RUF012
    __metadata_request__partial_fit = {"u": True}  # noqa: RUF012
    __metadata_request__predict = {"u": True}  # noqa: RUF012
    __metadata_request__score = {"u": True}  # noqa: RUF012

    def __init__(
        self,
        nx: int | None = 2,
        *,
        n1: int | None = None,
        horizon: int | None = None,
        z_horizon: int | None = None,
        filter_horizon: int = 1,
        ridge: float = 0.0,
        standardize: bool = False,
        backward: Literal["residual", "signal"] | None = "residual",
        factorization: Literal["auto", "cholesky", "qr"] = "auto",
        decoder: Literal["predict", "filter", "smooth", "forward_backward"] = "filter",
        threads: int | None = None,
        initial_state: Literal["auto", "zero", "estimated"] = "auto",
        stable: bool = False,
        nonlinear: bool | None = None,
        focus: Literal["prediction", "simulation"] = "prediction",
        n_pre: int | None = None,
        n3: int = 0,
        feedthrough: bool | None = None,
        dt: float | None = None,
        remove_mean: bool | Collection[str] = True,
        cz_from: Literal["predictor", "windows"] = "predictor",
        repair: bool = True,
    ) -> None:
        self.__dict__.update(among(FIT | TUNE, locals()), decoder=decoder, threads=threads)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An estimator that was pickled before a parameter existed gets its default."""
        super().__setstate__(vars(PSIDRegressor()) | state)

    def fit(self, X: ArrayLike, y: ArrayLike, u: ArrayLike | None = None) -> "PSIDRegressor":
        """Learn from X, (samples, features), and y, (samples,) or (samples, targets), with known inputs u."""
        self.__dict__.pop("summary_", None)
        samples = self._features(X, reset=True, ensure_min_samples=2)
        return self._learn(samples, _target(y), u, sum(samples._lengths))

    def partial_fit(self, X: ArrayLike, y: ArrayLike, u: ArrayLike | None = None) -> "PSIDRegressor":
        """Add rows that follow those of the last call, and refit to all, at a cost that does not grow."""
        first = "summary_" not in vars(self)
        if first and "model_" in vars(self):
            warn("fit_forgotten", "fit keeps no summary, so partial_fit starts anew; use it for every block")
        samples = self._features(X, reset=first)
        if first:
            self.summary_ = summarize(
                samples, _target(y), u, dt=self.dt, threads=self.threads, progress=False
            )
        else:
            self.summary_.update(samples, _target(y), u, threads=self.threads, progress=False)
        return self._learn(self.summary_, None, None, self.summary_.samples)

    def _learn(self, y: Signal | Summary, z: Any, u: Any, samples: int) -> "PSIDRegressor":
        as_choice(self.decoder, "decoder", _DECODERS)
        common = {"u": u, "threads": self.threads, "progress": False}
        if self.nx is None:
            common["nonlinear"] = self.nonlinear is None or self.nonlinear
            self.model_ = tune(y, z, **among(TUNE, vars(self)) | common)
            return self
        if self.nonlinear:
            raise ValueError("nonlinear is an option of tune, so it needs nx=None")
        if self.horizon is None and samples < 50:
            common["horizon"] = max(2, samples // 5)
        self.model_ = fit(y, z, **among(FIT, vars(self)) | common)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return "model_" in vars(self)

    def predict(self, X: ArrayLike, u: ArrayLike | None = None) -> Array:
        """The decoder's estimate for each row of X, starting from a zero state."""
        check_is_fitted(self, "model_")
        estimate = Signal(self._decode(self._features(X, reset=False), u))
        return estimate.to_numpy().reshape(-1, *estimate.trials[0].shape[1:])

    def _decode(self, y: Any, u: Any) -> Any:
        method, keywords = as_choice(self.decoder, "decoder", _DECODERS)
        return getattr(self.model_, method)(y, u=u, threads=self.threads, progress=False, **keywords)

    def _features(self, X: Any, reset: bool, **rules: Any) -> Signal:
        """Sets or checks scikit-learn's count and names of the features."""
        samples = Signal(_validated(X, "X", **rules), "X")
        seen = X if hasattr(X, "columns") else samples.trials[0]
        if len(seen.shape) > 1:
            validate_data(self, seen, reset=reset, skip_check_array=True)
        return samples

    def score(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None, u: ArrayLike | None = None
    ) -> float:
        """R2, averaged over the targets that vary. NaN in y is skipped, and weights are refused."""
        if sample_weight is not None:
            raise ValueError("sample_weight is not supported; to leave a row out, set its y to NaN")
        check_is_fitted(self, "model_")
        estimate = self._decode(samples := self._features(X, reset=False), u)
        expected = expected_by(self.model_._core)
        target, _ = in_units(Signal(y, "y"), (form := expected.forms["z"]).units)
        check_order("z", target.channel_names, expected.names["z"])
        if form.angles and target._width + len(form.angles) == self.model_.nz:
            target = Signal(target, "y", channel_names=form.labels, units=form.units or None)
        return float(np.nanmean(r2(target, with_times_of(samples, estimate))))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        # The checks' rows are independent, so the earlier ones say nothing.
        tags.regressor_tags.poor_score = self.decoder == "predict"
        return tags


class Scorer:
    """The estimator's own score, for ``scoring=Scorer()`` in a search with known inputs.

    scikit-learn's named scorers never pass u on. Nor, before version 1.8, does its default one
    through a pipeline.
    """

    def get_metadata_routing(self) -> Any:
        """Asks the search for u."""
        request = MetadataRequest(owner=type(self).__name__)
        request.score.add_request(param="u", alias=True)
        return request

    def __call__(self, estimator: Any, X: ArrayLike, y: ArrayLike, **inputs: Any) -> float:
        return float(estimator.score(X, y, **inputs))


def _target(y: Any) -> Any:
    if y is None:
        raise ValueError("PSIDRegressor requires y to be passed, but the target y is None")
    return _validated(y, "y", ensure_2d=False)


def _validated(values: Any, name: str, **rules: Any) -> Any:
    """Plain rows get scikit-learn's checks, which would strip other containers of masks and times."""
    shapes = set(map(np.shape, values)) if type(values) in (list, tuple) else set()
    if type(values) is np.ndarray or issparse(values) or (len(shapes) == 1 and len(shapes.pop()) < 2):
        return check_array(unmasked(values, name), ensure_all_finite="allow-nan", input_name=name, **rules)
    return values
