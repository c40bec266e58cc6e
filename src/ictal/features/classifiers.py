"""The scikit-learn classifiers that `features.classifier` can name: building, fitting, predicting, saving and loading.

A fitted classifier is a `Pipeline` that includes its scaler. It is stored with skops, as loading a pickle could run
code.
"""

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

from ictal.config.schema import FeaturesConfig
from ictal.utils.errors import IctalError, import_extra, suggest_name
from ictal.utils.files import atomic_write
from ictal.utils.terminal import log

_TRUSTED_PREFIXES = ("sklearn.", "numpy.dtype", "numpy.random.")
_TRUSTED_NAMES = ("functools.partial", "numpy.arcsinh")

CLASSIFIERS: dict[str, Callable[[], Any]] = {
    "svm_linear": lambda: svm.LinearSVC(C=0.1),
    "svm_quadratic": lambda: svm.SVC(kernel="poly", degree=2, coef0=1),
    "svm_cubic": lambda: svm.SVC(kernel="poly", degree=3, coef0=1),
    "svm_rbf": svm.SVC,
    "knn": lambda: neighbors.KNeighborsClassifier(10, algorithm="brute"),
    "knn_cosine": lambda: neighbors.KNeighborsClassifier(10, algorithm="brute", metric="cosine"),
    "knn_weighted": lambda: neighbors.KNeighborsClassifier(10, algorithm="brute", weights="distance"),
    "knn_subspace": lambda: ensemble.BaggingClassifier(CLASSIFIERS["knn"](), 30, max_features=0.5, bootstrap=False),
    "naive_bayes": naive_bayes.GaussianNB,
    "logistic": lambda: linear_model.LogisticRegression(max_iter=2000),
    "lda": discriminant_analysis.LinearDiscriminantAnalysis,
    "qda": lambda: discriminant_analysis.QuadraticDiscriminantAnalysis(reg_param=0.05),
    "tree": tree.DecisionTreeClassifier,
    "forest": lambda: ensemble.RandomForestClassifier(200),
    "boosted_trees": lambda: ensemble.HistGradientBoostingClassifier(early_stopping=False),
    "mlp": lambda: neural_network.MLPClassifier((64, 64), max_iter=500, alpha=0.01),
}


def make_classifier(config: FeaturesConfig, seed: int) -> Any:
    """Build the unfitted classifier that `features.classifier` names, with `features.classifier_options`.

    The name is a key of `CLASSIFIERS`, or a class such as `sklearn.svm.SVC`. `seed` is used unless the options give a
    `random_state`.
    """
    name = config.classifier or ""
    module, _, attribute = name.rpartition(".")
    try:
        if name in CLASSIFIERS:
            classifier = CLASSIFIERS[name]().set_params(**config.classifier_options)
        elif module.split(".")[0] == "sklearn" and attribute[:1].isupper():
            classifier = getattr(importlib.import_module(module), attribute)(**config.classifier_options)
        else:
            hint = suggest_name(name, CLASSIFIERS)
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
    """Fit a pipeline to the training rows `matrix`, `[rows, features]`, with one label and one weight for each row.

    The steps are asinh, which compresses the long tails of power features; standardisation; recursive feature
    elimination if `features.eliminate_to` is set; and the classifier.
    """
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
    else:  # without sample weights, each row is repeated about as often as its weight says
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
    """Return the class probabilities `[rows, len(pipeline.classes_)]` of `matrix`, `[rows, features]`.

    For a classifier without probabilities, such as an SVM, the margins serve as logits. They are calibrated later.
    """
    if hasattr(pipeline, "predict_proba"):
        return np.nan_to_num(pipeline.predict_proba(matrix), nan=1 / len(pipeline.classes_))
    margins = 2 * pipeline.decision_function(matrix)
    if margins.ndim == 1:
        return np.stack([expit(-margins), expit(margins)], axis=1)
    return softmax(margins, axis=1)


def save_classifier(path: Path, pipeline: Pipeline) -> None:
    """Write a fitted pipeline to a skops file, atomically."""
    with atomic_write(path) as temporary:
        import_extra("skops.io", "features").dump(pipeline, temporary)


def load_classifier(path: Path) -> Pipeline:
    """Read a pipeline from a skops file. A file that holds types from outside scikit-learn and NumPy is refused."""
    skops = import_extra("skops.io", "features")
    types = skops.get_untrusted_types(file=path)
    foreign = [name for name in types if not name.startswith(_TRUSTED_PREFIXES) and name not in _TRUSTED_NAMES]
    if foreign:
        raise IctalError(f"{path}: holds types that are not scikit-learn's ({foreign[0]}). It is not loaded.")
    return skops.load(path, trusted=types)
