"""scikit-learn classifiers by name, fitted with their scaler and stored without pickle."""

import importlib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit, softmax
from sklearn import (
    discriminant_analysis,
    ensemble,
    linear_model,
    naive_bayes,
    neighbors,
    neural_network,
    svm,
    tree,
)
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import RFE
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.utils.validation import has_fit_parameter

from ictal.core.errors import IctalError, import_extra, suggest
from ictal.core.files import atomic
from ictal.core.schema import FeaturesConfig
from ictal.core.terminal import log

CLASSIFIERS: dict[str, Callable[[], Any]] = {
    "svm_linear": lambda: svm.LinearSVC(C=0.1),
    "svm_quadratic": lambda: svm.SVC(kernel="poly", degree=2, coef0=1),
    "svm_cubic": lambda: svm.SVC(kernel="poly", degree=3, coef0=1),
    "svm_rbf": lambda: svm.SVC(),
    "knn": lambda: neighbors.KNeighborsClassifier(10, algorithm="brute"),
    "knn_cosine": lambda: neighbors.KNeighborsClassifier(10, algorithm="brute", metric="cosine"),
    "knn_weighted": lambda: neighbors.KNeighborsClassifier(10, algorithm="brute", weights="distance"),
    "knn_subspace": lambda: ensemble.BaggingClassifier(CLASSIFIERS["knn"](), 30, max_features=0.5, bootstrap=False),
    "naive_bayes": lambda: naive_bayes.GaussianNB(),
    "logistic": lambda: linear_model.LogisticRegression(max_iter=2000),
    "lda": lambda: discriminant_analysis.LinearDiscriminantAnalysis(),
    "qda": lambda: discriminant_analysis.QuadraticDiscriminantAnalysis(reg_param=0.05),
    "tree": lambda: tree.DecisionTreeClassifier(),
    "forest": lambda: ensemble.RandomForestClassifier(200),
    "boosted_trees": lambda: ensemble.HistGradientBoostingClassifier(early_stopping=False),
    "mlp": lambda: neural_network.MLPClassifier((64, 64), max_iter=500, alpha=0.01),
}


def make_classifier(config: FeaturesConfig, seed: int) -> Any:
    """The one that `features.classifier` names, not yet fitted."""
    name = config.classifier or ""
    module, _, attribute = name.rpartition(".")
    try:
        if name in CLASSIFIERS:
            classifier = CLASSIFIERS[name]().set_params(**config.classifier_options)
        elif module.split(".")[0] == "sklearn" and attribute[:1].isupper():
            classifier = getattr(importlib.import_module(module), attribute)(**config.classifier_options)
        else:
            hint = suggest(name, CLASSIFIERS)
            raise IctalError(f"features.classifier: there is no '{name}'. {hint} Or name one as sklearn.svm.SVC.")
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise IctalError(f"features.classifier: cannot make '{name}' ({error}). Check its options.") from error
    if not is_classifier(classifier):
        raise IctalError(f"features.classifier: '{name}' is not a classifier. Name one, such as sklearn.svm.SVC.")
    if classifier.get_params().get("random_state", 0) is None:
        classifier.set_params(random_state=seed)
    return classifier


def fit_classifier(
    config: FeaturesConfig, matrix: np.ndarray, labels: np.ndarray, weights: np.ndarray, seed: int
) -> Pipeline:
    """asinh tames the powers' long tails; scaling and feature elimination are fitted here, on training rows."""
    classifier = make_classifier(config, seed)
    steps = [("compress", FunctionTransformer(np.arcsinh)), ("scale", StandardScaler())]
    if config.eliminate_to:
        keep = min(config.eliminate_to, matrix.shape[1])
        ranker = svm.LinearSVC(C=0.01, class_weight="balanced", random_state=seed)
        steps.append(("eliminate", RFE(ranker, n_features_to_select=keep, step=0.1)))
    options = {}
    weights = weights / weights.mean()
    if has_fit_parameter(classifier, "sample_weight") and not isinstance(classifier, ensemble.BaggingClassifier):
        options["classify__sample_weight"] = weights
    else:  # each row as often as its weight says, to the nearest whole count
        counts = np.diff(np.round(np.cumsum(weights)), prepend=0).astype(int)
        matrix = matrix.repeat(counts, axis=0)
        labels = labels.repeat(counts)
    if "n_neighbors" in classifier.get_params():
        classifier.set_params(n_neighbors=min(classifier.n_neighbors, len(labels)))
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            pipeline = Pipeline([*steps, ("classify", classifier)]).fit(matrix, labels, **options)
    except (ValueError, TypeError) as error:
        cause = " ".join(str(error).split())
        raise IctalError(f"features.classifier: {config.classifier} cannot be fitted: {cause}") from error
    for message in dict.fromkeys(str(warning.message).split("\n")[0] for warning in caught):
        log.warning("%s: %s", config.classifier, message)
    return pipeline


def predict_probabilities(pipeline: Pipeline, matrix: np.ndarray) -> np.ndarray:
    """Margins stand in for logits where a classifier has no probabilities; calibration comes later."""
    if hasattr(pipeline, "predict_proba"):
        return np.nan_to_num(pipeline.predict_proba(matrix), nan=1 / len(pipeline.classes_))
    margins = 2 * pipeline.decision_function(matrix)
    if margins.ndim == 1:
        return np.stack([expit(-margins), expit(margins)], axis=1)
    return softmax(margins, axis=1)


def save_classifier(path: Path, pipeline: Pipeline) -> None:
    with atomic(path) as temporary:
        import_extra("skops.io", "features").dump(pipeline, temporary)


def load_classifier(path: Path) -> Pipeline:
    """A file that names any type but scikit-learn's and NumPy's is refused."""
    skops = import_extra("skops.io", "features")
    types = skops.get_untrusted_types(file=path)
    foreign = [name for name in types if not name.startswith(("sklearn.", "numpy.dtype", "numpy.random."))]
    foreign = [name for name in foreign if name not in ("functools.partial", "numpy.arcsinh")]
    if foreign:
        raise IctalError(f"{path}: holds types that are not scikit-learn's ({foreign[0]}). It is not loaded.")
    return skops.load(path, trusted=types)
