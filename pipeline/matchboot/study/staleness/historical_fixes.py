"""Finding the cells whose stored rows may come from a fault that has since been fixed.

A *fault* is a bug in an earlier version of matchboot, and its *key* is a short name for it.
Raising a component's ``revision`` makes all of its rows stale. The faults here affected only some
samples, so each fault's key enters the fingerprints of only the cells that it could reach.
``MENDED``, in ``store/plan.py``, lists the keys with what has changed.

A *feature* is something in a design's samples that exposes a fault. It is named by that fault's
key, such as "weights" or "clusters". Faults in reading a file, such as "codes" and "labels", are
found by the reader in ``data``, and arrive here as features. ``cells_planned_before_fixes`` reads
no data, and so never reports those.

These rules and keys are frozen. Any change to them would change stored fingerprints.
"""

from collections.abc import Iterator, Set

from matchboot.store.plan import Cell, Code, ComponentSpec, Design, Plan
from matchboot.study.dependencies.code_dependencies import statements_used_by
from matchboot.study.dependencies.fingerprints import NOTEBOOK_PREFIX, is_r
from matchboot.study.usercode.loading import file_of
from matchboot.study.usercode.python_sources import pickle_in

SURVEY_FEATURES = frozenset({"clusters", "weights"})
"""The features that expose a fault only with some estimators or methods."""

_LATEST_FAULTS = frozenset({"strata"})  # fixed after plans began to record the keys
_ESTIMATOR_FAULTS = frozenset({"learned fit", "strata"})  # these reach a cell whatever its samples


def features_of(spec: ComponentSpec, code: Code) -> frozenset[str]:
    """Return the features that a built-in DGP's parameters imply, or that a user's code mentions.

    Nothing is run and no data file is read.
    """
    if spec.is_users:
        return _survey_features_mentioned(spec, code)
    parameters = spec.parameters
    features = set()
    if parameters.get("cluster_by") or (spec.name == "hospitals" and parameters["declared"]):
        features.add("clusters")
    if parameters.get("survey_weights") or spec.name == "survey":
        features.add("weights")
    if spec.name == "plasmode" and parameters["model"] == "process":
        features.add("learned fit")  # its outcomes come from the learned correction's model
    return frozenset(features)


def _survey_features_mentioned(spec: ComponentSpec, code: Code) -> frozenset[str]:
    """Return which of the words "clusters" and "weights" a user's component may use."""
    file = file_of(spec.name)
    sources = code[file]
    if is_r(file):  # the faults were fixed before matchboot could run R
        return frozenset()
    if not spec.name.startswith(NOTEBOOK_PREFIX):
        _, _, object_name = spec.name.rpartition(":")
        words: set[str] = set()
        for statement in statements_used_by(object_name, sources):
            words |= statement.words
        return SURVEY_FEATURES & words
    if spec.kind != "dgp":
        # A pickle also holds the notebook's text around the function, and an edit to that text
        # must not change a fingerprint. So both words are taken to be used. A DGP's words enter
        # no fingerprint: they only say that its samples may have these features.
        return SURVEY_FEATURES
    pickled = pickle_in(next(iter(sources.values())))
    return frozenset(word for word in SURVEY_FEATURES if word.encode() in pickled)


def faults_of(
    features: Set[str], estimator: ComponentSpec, method: ComponentSpec, code: Code
) -> tuple[str, ...]:
    """Return the keys of the faults that could reach a cell whose samples have ``features``."""
    faults = set(features - SURVEY_FEATURES)  # a fault in making the samples reaches every cell
    if "weights" in features and estimator.name in ("nearest", "pairs"):
        faults.add("weights")
    if estimator.name == "nearest" and estimator.parameters["correction"] == "learned":
        faults.add("learned fit")
        if estimator.parameters.get("exact"):
            faults.add("strata")
    if "clusters" in features and _reads_resampled_clusters(estimator, method, code):
        faults.add("clusters")
    return tuple(sorted(faults))


def _reads_resampled_clusters(estimator: ComponentSpec, method: ComponentSpec, code: Code) -> bool:
    """Say whether a cell may use the clusters of a resample.

    Under the fault, two drawn copies of a cluster counted as one cluster.
    """
    is_bootstrap = method.name in ("efron", "separate", "sample")
    may_resample = is_bootstrap or method.is_users
    if may_resample and "clusters" in features_of(estimator, code):
        return True
    if is_bootstrap and method.parameters.get("interval") == "studentized":
        return True
    return "clusters" in features_of(method, code)


def cells_planned_before_fixes(plan: Plan) -> Iterator[tuple[Design, Cell, tuple[str, ...], bool]]:
    """Yield the cells of a stored plan that a fault may reach, and that predate the fault's fix.

    Each comes with its design, the faults' keys, and whether it is sure that a fault reached it.
    This runs no code and reads no data, so it cannot be sure of the samples of a user's DGP.
    """
    for design in plan.designs:
        features = features_of(design.dgp, plan.code)
        for cell in design.cells:
            faults = faults_of(features, cell.estimator, cell.method, plan.code)
            if cell.mended is not None:  # it was planned when all but the latest had been fixed
                possible_faults = _LATEST_FAULTS - set(cell.mended)
                faults = tuple(key for key in faults if key in possible_faults)
            if faults:
                is_sure = not design.dgp.is_users or not _ESTIMATOR_FAULTS.isdisjoint(faults)
                yield design, cell, faults, is_sure
