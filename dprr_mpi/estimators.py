"""scikit-learn estimators that train in the simulator. Only this module needs scikit-learn."""

import warnings
from contextlib import suppress
from numbers import Integral
from typing import Any, Self

import numpy as np

from dprr_mpi.data.readers.memory import indexes_differ
from dprr_mpi.data.readers.tables.frames import column_numbers
from dprr_mpi.data.source import WEIGHT, Needs, is_reordered

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils import check_random_state
    from sklearn.utils.class_weight import compute_class_weight
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("dprr_mpi.estimators needs scikit-learn 1.6 or later") from error

from dprr_mpi.api.linear import train_simulated
from dprr_mpi.common.arrays import Array, Floats
from dprr_mpi.common.settings import ModelSettings
from dprr_mpi.data.columns.fields import DECODERS
from dprr_mpi.problem.losses.base import BaseLoss
from dprr_mpi.problem.losses.built_in import make_loss
from dprr_mpi.problem.losses.softmax import log_probabilities
from dprr_mpi.problem.losses.users import UsersLoss
from dprr_mpi.results.result import Result, sigmoid

__all__ = ["DPRRClassifier", "DPRRRegressor"]

NEVER = -700.0  # the margin of a class without weight: finite, and about the least that exp keeps


def _dtypes(data: Any) -> list[Any]:
    return (
        list(data.dtypes)
        if hasattr(data, "iloc") and data.ndim == 2
        else [getattr(data, "dtype", None)]
    )


def _checked_weights(sample_weight: Any, y: Array) -> Floats | None:
    if sample_weight is None:
        return None
    given = np.broadcast_to(sample_weight, len(y)) if np.isscalar(sample_weight) else sample_weight
    weights = DECODERS[WEIGHT].from_array(given, Needs(), "sample_weight")
    if weights.shape != y.shape:
        raise ValueError(f"sample_weight has shape {weights.shape}, and y has {y.shape}")
    return weights


def _with_weight(X: Any, y: Array, weights: Floats | None) -> tuple[Any, Array, Floats | None]:
    """Leave out the rows that have none."""
    if weights is None or weights.all():
        return X, y, weights
    if not weights.any():
        raise ValueError("sample_weight: all weights are zero")
    used = np.flatnonzero(weights)
    return X[used], y[used], weights[used]


class _Estimator(BaseEstimator):  # type: ignore[misc]
    """What the classifier and the regressor share."""

    _default_loss: str
    _column_numbers: tuple[int, ...] | None = None  # scikit-learn compares only names of text

    def __init__(
        self,
        *,
        loss: Any = None,
        penalty: Any = "l1",
        lam: float | str = 5e-4,
        fit_intercept: bool = True,
        scale: bool = False,
        method: Any = "dpg-vr",
        epochs: int = 200,
        step: str | float = "auto",
        tol: float | None = 1e-6,
        agents: int = 10,
        topology: Any = "periodic",
        random_state: Any = 0,
        settings: dict[str, Any] | None = None,
    ) -> None:
        self.loss, self.penalty, self.lam = loss, penalty, lam
        self.fit_intercept, self.scale = fit_intercept, scale
        self.method, self.epochs, self.step, self.tol = method, epochs, step, tol
        self.agents, self.topology = agents, topology
        self.random_state, self.settings = random_state, settings

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _given_loss(self) -> Any:
        return (self.settings or {}).get("loss") or self.loss or self._default_loss

    def _loss(self) -> BaseLoss:
        given = self._given_loss()
        return make_loss(given, ModelSettings()) if isinstance(given, str) else UsersLoss(given)

    def _validated(self, *data: Any, **checks: Any) -> Any:
        """scikit-learn refuses NaN, but would drop a mask and take NaT for a number."""
        for item in data:
            timed = any(getattr(kind, "kind", "") in ("M", "m") for kind in _dtypes(item))
            if hasattr(item, "recordmask") and item.mask.any():
                raise ValueError("the data has masked entries, which count as NaN")
            if timed and np.any(np.asarray(item != item)):
                raise ValueError("the data has NaT, which counts as NaN")
        kinds = [np.float64, np.float32]
        return validate_data(self, *data, accept_sparse="csr", dtype=kinds, **checks)

    def _for_fitting(
        self, X: Any, y: Any, sample_weight: Any, **checks: Any
    ) -> tuple[Any, Array, Floats | None]:
        for name, values in (("y", y), ("sample_weight", sample_weight)):
            if indexes_differ(X, values):
                note = f"X and {name} have different indexes, but are paired row by row"
                warnings.warn(note, stacklevel=3)
        rows, y = self._validated(X, y, **checks)
        self._column_numbers = column_numbers(X)
        return rows, y, _checked_weights(sample_weight, y)

    def _train(
        self, X: Any, targets: list[Array], weights: Floats | None, classify: bool
    ) -> tuple[Floats, Floats]:
        given = self.get_params(deep=False)
        seed, others = given.pop("random_state"), given.pop("settings") or {}
        given.pop("class_weight", None)
        given |= {
            "sample_weight": weights,
            "polish": True,
            "loss": self._given_loss(),
            "intercept": given.pop("fit_intercept"),
            "agents": min(self.agents, X.shape[0]),
            "seed": int(seed)
            if isinstance(seed, Integral)
            else check_random_state(seed).randint(2**31),
        }
        self.results_: list[Result] = [self._solve(X, y, given, others) for y in targets]
        if not classify and self.results_[0].schema.classes:
            raise ValueError(f"the loss {self._given_loss()} is for classification")
        self.n_iter_ = max(result.info["final"]["epoch"] for result in self.results_)
        self.lam_ = np.array([result.info["lam"] for result in self.results_]).squeeze()[()]
        coefficients = np.vstack([result.weights for result in self.results_])
        return coefficients, np.hstack([result.intercept for result in self.results_])

    def _solve(self, X: Any, y: Array, given: dict[str, Any], others: dict[str, Any]) -> Result:
        """In small units every residual is small, so the tolerance shrinks with them."""
        if self.tol is None:
            return train_simulated(X, y, **given | others)
        errors = y - y.mean() if self.fit_intercept else y
        size = np.sqrt(np.mean(errors**2)) if self.scale else np.linalg.norm(X.T @ errors) / len(y)
        tol = self.tol * min(1.0, float(size) or 1.0)
        given = given | {"tol": tol}
        result = train_simulated(X, y, **given | others)
        residual = result.info["final"]["residual"]
        is_rounding = residual < 1e-12 * result.info["residual_at_zero"]
        if result.info["stopped"] == "epochs" and not is_rounding:
            warnings.warn(
                f"the residual is {residual:.2g} after {self.epochs} epochs, above the tolerance "
                f"of {tol:.2g}; raise epochs, or pass scale=True",
                ConvergenceWarning,
                stacklevel=2,
            )
        return result

    def _margins(self, X: Any) -> Floats:
        check_is_fitted(self)
        if is_reordered(column_numbers(X), self._column_numbers):
            raise ValueError("X has its numbered columns in another order than in fit")
        return np.asarray(self._validated(X, reset=False) @ self.coef_.T + self.intercept_)


class DPRRClassifier(ClassifierMixin, _Estimator):  # type: ignore[misc]
    """A sparse linear classifier for scikit-learn, logistic by default.

    Its parameters are the settings of `train_simulated`, and `settings` is a dict of any others.
    The default method is `dpg-vr`, which reaches the optimum. With fewer rows than `agents`, each
    row gets an agent. With more than two classes, each is trained against the rest, unless the loss
    is "softmax". After `fit`, `coef_` and `intercept_` hold the model, and `results_` each run's
    Result. A class whose rows all have weight 0 stays in `classes_`, and is never predicted.
    """

    _default_loss = "logistic"
    class_weight: Any = None  # for estimators that were pickled without one

    def __init__(
        self,
        *,
        loss: Any = None,
        penalty: Any = "l1",
        lam: float | str = 5e-4,
        fit_intercept: bool = True,
        scale: bool = False,
        class_weight: Any = None,
        method: Any = "dpg-vr",
        epochs: int = 200,
        step: str | float = "auto",
        tol: float | None = 1e-6,
        agents: int = 10,
        topology: Any = "periodic",
        random_state: Any = 0,
        settings: dict[str, Any] | None = None,
    ) -> None:
        # scikit-learn reads the parameters off this signature, so it must list them all.
        super().__init__(
            loss=loss,
            penalty=penalty,
            lam=lam,
            fit_intercept=fit_intercept,
            scale=scale,
            method=method,
            epochs=epochs,
            step=step,
            tol=tol,
            agents=agents,
            topology=topology,
            random_state=random_state,
            settings=settings,
        )
        self.class_weight = class_weight

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y, weights = self._for_fitting(X, y, sample_weight)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("the data has only one class")
        if self.class_weight is not None:
            weights = np.ones(len(y)) if weights is None else weights
            if self.class_weight == "balanced":
                totals = np.bincount(codes, weights)
                factors = 1 / np.where(totals > 0, totals, np.inf)
            else:
                factors = compute_class_weight(self.class_weight, classes=self.classes_, y=y)
            weights = weights * factors[codes]
        X, codes, weights = _with_weight(X, codes, weights)
        present, codes = np.unique(codes, return_inverse=True)
        self.coef_ = np.zeros((len(self.classes_), X.shape[1]))
        self.intercept_ = np.full(len(self.classes_), NEVER)
        self.coef_[present], self.intercept_[present] = self._for_each_class(X, codes, weights)
        if len(self.classes_) == 2:  # two classes have one margin
            is_mirrored = len(present) == 2 and not self._is_joint()
            share = 0.5 if is_mirrored else 1.0
            self.coef_ = share * np.diff(self.coef_, axis=0)
            self.intercept_ = share * np.diff(self.intercept_)
        return self

    def _is_joint(self) -> bool:
        return self._loss().task == "many classes"

    def _for_each_class(
        self, X: Any, codes: Array, weights: Floats | None
    ) -> tuple[Floats, Floats]:
        """The weights and the intercept of each class that occurs."""
        count = int(codes.max()) + 1
        if count == 1:
            self.results_ = []
            self.n_iter_ = 0
            self.lam_ = np.array(np.nan if isinstance(self.lam, str) else self.lam)[()]
            return np.zeros((1, X.shape[1])), np.zeros(1)
        if self._is_joint():
            slopes, intercepts = self._train(X, [codes], weights, classify=True)
            return slopes, intercepts - intercepts.mean()  # a shift of all is the same model
        positives = range(count) if count > 2 else [1]
        targets = [np.where(codes == positive, 1.0, -1.0) for positive in positives]
        slopes, intercepts = self._train(X, targets, weights, classify=True)
        if count > 2:
            return slopes, intercepts
        return np.vstack([-slopes, slopes]), np.append(-intercepts, intercepts)

    def decision_function(self, X: Any) -> Floats:
        margins = self._margins(X)
        return margins[:, 0] if len(self.classes_) == 2 else margins

    def predict(self, X: Any) -> Array:
        margins = self.decision_function(X)
        best = (margins > 0).astype(int) if margins.ndim == 1 else margins.argmax(axis=1)
        return np.asarray(self.classes_[best])

    @available_if(lambda self: self._loss().has_probabilities)  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Any) -> Floats:
        margins = self.decision_function(X)
        if margins.ndim == 1:
            return np.column_stack([sigmoid(-margins), sigmoid(margins)])
        logs = margins if self._is_joint() else -np.logaddexp(0, -margins)
        return np.exp(log_probabilities(logs))


class DPRRRegressor(RegressorMixin, _Estimator):  # type: ignore[misc]
    """A sparse linear regressor for scikit-learn, the lasso by default. Its parameters and
    attributes are those of `DPRRClassifier`, less those about classes."""

    _default_loss = "squared"

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y, weights = _with_weight(*self._for_fitting(X, y, sample_weight, y_numeric=True))
        coefficients, intercepts = self._train(X, [y], weights, classify=False)
        self.coef_, self.intercept_ = coefficients[0], float(intercepts[0])
        return self

    def predict(self, X: Any) -> Floats:
        margins = self._margins(X)
        return self.results_[0].predictor.predict(margins)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        with suppress(AttributeError, ValueError):  # `fit` refuses a bad loss
            tags.target_tags.positive_only = self._loss().label_range is not None
        return tags
