"""Estimators that skgmm 0.2 stored: their retired tags, and their migration to format 3."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, clone

from skgmm._engine.bound_fit import BoundFit
from skgmm._engine.freedom import Correction
from skgmm._engine.method import Multipliers
from skgmm._engine.options import FitOptions, covariance_driver
from skgmm._engine.record import Record
from skgmm._numerics.layout import Layout
from skgmm._optimize.minimize import SearchSettings
from skgmm._problem.problem import Problem
from skgmm._storage import retire, stored
from skgmm._typing import ParameterValues
from skgmm.base._covariance import Whitening
from skgmm.base._driver import CovarianceDriver
from skgmm.covariance._cluster import ClusterCovariance
from skgmm.covariance._hac import HACCovariance
from skgmm.covariance._independent import HomoskedasticCovariance, RobustCovariance
from skgmm.moments._crossfit import CrossFitted
from skgmm.moments._linear.partialled import PartialledDriver


class Retired:
    """The attributes of an object whose class no longer exists."""

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name)


_RETIRED_TAGS = [
    "Record",
    "Recipe",
    "RobustDriver",
    "HomoskedasticDriver",
    "ClusterDriver",
    "HACDriver",
    "SubclassCovarianceDriver",
    "ChangedCovarianceDriver",
    "ForeignDriver",
    "FoldLearners",
]


def install_tags() -> None:
    for tag in _RETIRED_TAGS:
        retire(tag, type(tag, (Retired,), {}))


def migrate(fitted: BaseEstimator) -> None:
    state = vars(fitted)
    if isinstance(state.get("_record"), Retired):
        state["_record"] = _record(vars(state["_record"]), fitted)
    elif isinstance(whitening := state.get("_record"), Whitening):
        # Format 2 kept the message about too few rows beside the estimate, and not in it.
        reason = whitening.omega.why_singular or vars(whitening).get("too_few", "")
        state["_record"] = replace(whitening, omega=replace(whitening.omega, why_singular=reason))


def _record(old: dict[str, Any], fitted: BaseEstimator) -> Record:
    kept = {name: value for name, value in old.items() if name not in ("recipe", "extras")}
    if isinstance(old["model"], PartialledDriver):
        _split_learners(old["model"])
    options = _options(old["recipe"])
    df = covariance_df(options.covariance, old["n"], old["moment_names"], fitted)
    # Format 2 says only in the lines of its summary that the errors allow for many instruments.
    facts = " ".join(old["facts"].values()).replace("_", " ")
    kept["allows_for_many"] = "many instruments" in facts
    return Record(**kept, **typed_extras(old["extras"]), options=options, covariance_df=df)


def _split_learners(model: Any) -> None:
    """Give each column its own learners, where format 2 had one object for all."""
    old = model.learned
    names = tuple(ref.name for ref in model.roles[0].exogenous)
    model.digest = old.digest
    model.learned = []
    for ref, learners in old.learners.items():
        r2 = model.r2[ref.name]
        loss = (1 - r2) * model.variances[ref.name]
        model.learned.append((ref, CrossFitted(learners, old.folds, loss, r2, names)))


def covariance_df(
    driver: CovarianceDriver, n: float, names: list[str], fitted: BaseEstimator
) -> float | None:
    """Return the covariance's degrees of freedom, as if for even clusters or an unbroken series."""
    if counts := getattr(getattr(fitted, "covariance_estimator_", None), "n_clusters_", ()):
        return min(counts) - 1.0
    if driver.dependence == "clustered":
        return None
    return driver.degrees_of_freedom(Layout(int(n)), names)


def _covariance(old: Any) -> CovarianceDriver:
    """Return the driver of the public covariance that an old driver stood for."""
    match type(old).__name__:
        case "RobustDriver":
            return covariance_driver(RobustCovariance(center=old.center))
        case "HomoskedasticDriver":
            return covariance_driver(HomoskedasticCovariance(center=old.center))
        case "ClusterDriver":
            return covariance_driver(ClusterCovariance(old.by, center=old.center))
        case "HACDriver":
            arguments = {name: value for name, value in vars(old).items() if name != "held"}
            return with_bandwidth(HACCovariance(**arguments), old.held)
        case "ForeignDriver":
            return covariance_driver(old.estimator)
    return covariance_driver(old.covariance)


def with_bandwidth(hac: HACCovariance, bandwidth: float) -> CovarianceDriver:
    """Return the driver of a HAC covariance that has chosen this bandwidth."""
    tuned = clone(hac).set_params(bandwidth=bandwidth)
    tuned.bandwidth_ = bandwidth
    tuned._rule = hac.bandwidth if isinstance(hac.bandwidth, str) else ""
    return replace(CovarianceDriver.of(tuned), is_tuned=True)


def typed_extras(extras: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of a record that formats 1 and 2 kept in one dict."""
    multipliers = None
    if "lambda" in extras:
        multipliers = Multipliers(
            extras["lambda"],
            extras["lambda_errors"],
            extras.get("lambda_cov"),
            extras["probabilities"],
            extras.get("lm1"),
        )
    return {
        "other_whitener": extras.get("whitener"),
        "kappa": extras.get("kappa"),
        "multipliers": multipliers,
        "outcome": "".join(extras.get("outcomes", [])),
    }


def _options(old: Any) -> FitOptions:
    same = ["owner", "method", "debiased", "missing", "frequency"]
    same += ["exclude_moments", "bounds", "constraints", "jacobian_step"]
    options = FitOptions(
        **{name: getattr(old, name) for name in same},
        covariance=_covariance(old.covariance),
        search=SearchSettings(old.optimizer, old.optimizer_options, old.tol, old.max_iter),
    )
    if old.stated_factor is None:
        return options
    return StatedFactorOptions(**vars(options), factor=old.stated_factor)


@stored("StatedFactorOptions")
@dataclass(frozen=True)
class StatedFactorOptions(FitOptions):
    """Format 1 counted some degrees of freedom otherwise. Its fits keep their own factor."""

    factor: float = 1.0

    def bind(self, problem: Problem, theta0: ParameterValues | None) -> BoundFit:
        fit = super().bind(problem, theta0)
        arguments = {each.name: getattr(fit, each.name) for each in fields(fit) if each.init}
        return _StatedFactorFit(**arguments, factor=self.factor)


@dataclass(frozen=True)
class _StatedFactorFit(BoundFit):
    factor: float = 1.0

    def correction_for(self, layout: Layout) -> Correction:
        found = super().correction_for(layout)
        if not self.debiased:
            return found
        return found._replace(factors=np.full(len(found.factors), self.factor))
