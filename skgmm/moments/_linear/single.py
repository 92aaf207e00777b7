"""The linear instrumental variables model."""

from __future__ import annotations

import copy
from typing import Any

from sklearn.base import BaseEstimator

from skgmm._data.sample import Sample
from skgmm._problem.model import ModelDriver
from skgmm._problem.problem import Problem
from skgmm._storage import stored
from skgmm._typing import Columns
from skgmm.moments._built_in import BuiltInModel

from .driver import LinearDriver
from .factor_driver import FactorDriver, large_factors
from .partialled import PartialledDriver
from .partitioned import Partitions


@stored("LinearIV")
class LinearIV(BuiltInModel):
    """The moments E[z (y - x'beta)] = 0.

    With no roles given, every column is exogenous, which is OLS. A y of several columns makes a
    system with shared regressors.

    Parameters
    ----------
    endogenous : columns of X, optional
        The regressors that are correlated with the error, and so need instruments. Here and below,
        columns are names, positions, a mask, a slice, or a callable such as
        :func:`~sklearn.compose.make_column_selector`.
    instruments : columns of X, optional
        The excluded instruments: columns that move the endogenous ones, but not the outcome
        directly. If Z is passed to ``fit``, they are chosen from Z (by default all of it) and the
        rest of X is exogenous.
    exogenous : columns of X or "rest", optional
        The controls, which instrument themselves. If ``exogenous`` is given, columns without a role
        are ignored. If it is not given and ``instruments`` come from X, a column without a role
        raises an error. Do not use "rest" in a search over instruments: the instruments that a
        candidate leaves out would become its controls.
    formula : str, optional
        In place of the three roles: ``"y ~ a + I(a**2) + C(b) + [x ~ z1 + z2]"``. Without a left
        side, y comes from ``fit``. A formula is Python code: never take one from a stranger.
    absorb : columns of X, optional
        Categorical columns whose fixed effects are absorbed; ``"a:b"``, ``"a#b"`` or ``"a^b"`` is
        an interaction. ``predict`` adds the fixed effects back. A level that ``fit`` did not see
        gets the average effect, with a warning. ``score`` re-estimates the fixed effects on the
        held-out rows.
    drop_singletons : bool, default=False
        Leave out the rows that are alone in an absorbed level, as reghdfe does. That changes the
        numbers of rows and clusters, but not the estimates. The jackknife estimators also drop the
        rows with leverage 1, whose first stage cannot be predicted from the other rows.
    partial_out : regressor or CrossFit, optional
        Learn the controls' effect instead of assuming that it is linear: double machine learning.
        The outcome, endogenous columns and instruments become their cross-fitted residuals on the
        ``exogenous`` columns, and there is no intercept. Without instruments, each endogenous
        column is its own instrument. :class:`~skgmm.moments.CrossFit` sets the folds and a learner
        for each role.
    fit_intercept : bool, default=True
        Whether to add a constant, as a regressor and an instrument.

    Examples
    --------
    >>> from skgmm import GMMEstimator
    >>> from skgmm.datasets import load_mroz
    >>> from skgmm.moments import LinearIV
    >>> data = load_mroz().dropna()
    >>> model = LinearIV(endogenous="educ", instruments=["motheduc", "fatheduc"], exogenous="exper")
    >>> GMMEstimator(model).fit(data, data["lwage"]).params_.index.tolist()
    ['intercept', 'educ', 'exper']
    """

    _across_rows = ("absorb", "partial_out")

    # For models that were stored before these arguments existed.
    drop_singletons = False
    partial_out: BaseEstimator | None = None

    def __init__(
        self,
        *,
        endogenous: Columns = None,
        instruments: Columns = None,
        exogenous: Columns = None,
        formula: str | None = None,
        absorb: Columns = None,
        drop_singletons: bool = False,
        partial_out: BaseEstimator | None = None,
        fit_intercept: bool = True,
    ) -> None:
        self.endogenous = endogenous
        self.instruments = instruments
        self.exogenous = exogenous
        self.formula = formula
        self.absorb = absorb
        self.drop_singletons = drop_singletons
        self.partial_out = partial_out
        self.fit_intercept = fit_intercept

    def _fast_driver(self) -> ModelDriver:
        return linear_driver(copy.copy(self))


def linear_driver(spec: LinearIV) -> LinearDriver:
    """Return the driver of a model that nothing else refers to, and that the driver can keep."""
    return LinearIVDriver(spec) if spec.partial_out is None else PartialledDriver(spec)


@stored("LinearIVDriver")
class LinearIVDriver(LinearDriver):
    """The equations of a ``LinearIV``: one per outcome, all with the same roles."""

    # A factor among the instruments that has more levels than this is not made into dummies (see
    # FactorDriver). None means that the method always needs the dummies.
    most_dummies: int | None = None

    def replicas(self, sample: Sample) -> list[ModelDriver]:
        if self.most_dummies is None:
            return [self]
        if not (factors := large_factors(self.spec.formula, sample, self.most_dummies)):
            return [self]
        driver = FactorDriver(self.spec, factors)
        driver.leaves_out = self.leaves_out
        return [driver]

    def bind_partitioned(self, header: Sample, arguments: dict[str, Any]) -> Problem:
        if self.spec.formula is not None or self.spec.absorb is not None:
            raise ValueError(
                "On a Dask DataFrame, formula and absorb are not available. For those, call "
                ".compute() first."
            )
        self._resolve(header)
        design, layout = Partitions(header, arguments, self.columns).survey()
        self.shifts = design.shifts
        return self._problem_on(design, layout, header, fit=True)
