"""Systems of linear equations."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

from skgmm._data.options import check_flag
from skgmm._data.sample import Ref, Sample
from skgmm._problem.model import ModelDriver
from skgmm._storage import stored
from skgmm._typing import Columns
from skgmm.moments._built_in import BuiltInModel
from skgmm.moments._column_roles import ONE, Roles
from skgmm.moments._formula.formula import Formula

from .driver import LinearDriver, roles_of
from .single import LinearIV


@stored("LinearSystem")
class LinearSystem(BuiltInModel):
    """Linear equations, each with its own regressors and instruments.

    Parameters are named ``"equation:term"``, and ``constraints`` can tie them across equations.
    Two-step GMM with ``pool_instruments=True`` and a
    :class:`~skgmm.covariance.HomoskedasticCovariance` is 3SLS, or SUR if nothing is endogenous.
    With any other covariance it is system GMM.

    Parameters
    ----------
    equations : dict
        From each equation's name to a formula, a :class:`LinearIV`, or a dict of its arguments.
        The outcome is the formula's left side, or else the column of y of that name (of that
        position, if y has no names). Only the columns that an equation lists are its regressors.
    pool_instruments : bool, default=False
        Let each equation use the exogenous columns, instruments and constant of all the equations.
    absorb : columns of X, optional
        Categorical columns whose fixed effects are absorbed; ``"a:b"``, ``"a#b"`` or ``"a^b"`` is
        an interaction. ``predict`` adds the fixed effects back. A level that ``fit`` did not see
        gets the average effect, with a warning. ``score`` re-estimates the fixed effects on the
        held-out rows.
    drop_singletons : bool, default=False
        Leave out the rows that are alone in an absorbed level, as reghdfe does. That changes the
        numbers of rows and clusters, but not the estimates. The jackknife estimators also drop the
        rows with leverage 1, whose first stage cannot be predicted from the other rows.

    Examples
    --------
    >>> from skgmm import GMMEstimator
    >>> from skgmm.covariance import HomoskedasticCovariance
    >>> from skgmm.datasets import load_capm
    >>> from skgmm.moments import LinearSystem
    >>> equations = {"rfood": {"exogenous": ["rmrf"]}, "rdur": {"exogenous": ["rmrf", "rf"]}}
    >>> model = LinearSystem(equations, pool_instruments=True)
    >>> data = load_capm()
    >>> sur = GMMEstimator(model, covariance=HomoskedasticCovariance())
    >>> sur.fit(data, data[["rfood", "rdur"]]).params_.index.tolist()
    ['rfood:intercept', 'rfood:rmrf', 'rdur:intercept', 'rdur:rmrf', 'rdur:rf']
    """

    _across_rows = ("absorb",)
    drop_singletons = False  # for models that were stored before this argument existed

    def __init__(
        self,
        equations: Any = None,
        *,
        pool_instruments: bool = False,
        absorb: Columns = None,
        drop_singletons: bool = False,
    ) -> None:
        self.equations = equations
        self.pool_instruments = pool_instruments
        self.absorb = absorb
        self.drop_singletons = drop_singletons

    def _fast_driver(self) -> ModelDriver:
        return LinearSystemDriver(copy.copy(self))


@stored("LinearSystemDriver")
class LinearSystemDriver(LinearDriver):
    """The equations of a ``LinearSystem``, each with its own roles."""

    requires_y = False

    def __init__(self, spec: LinearSystem) -> None:
        self.spec = spec

    def _roles(
        self, sample: Sample, reserved: set[str]
    ) -> tuple[list[tuple[Roles, Formula | None]], list[str]]:
        equations = self.spec.equations
        if not isinstance(equations, Mapping) or not equations:
            raise ValueError(
                f"equations must be a dict from names to equations; got {equations!r}."
            )
        resolved = []
        equation_names = [str(name) for name in equations]
        y = sample.tables.get("y")
        for k, (name, given) in enumerate(zip(equation_names, equations.values(), strict=True)):
            spec = _as_linear_iv(name, given)
            outcome = name
            if y is not None and not y.named and len(y.names) == len(equation_names):
                outcome = y.names[k]
            roles, formula = roles_of(spec, sample, [Ref("y", outcome)], reserved, listed_only=True)
            if roles.outcomes and (y is None or outcome not in y.names):
                raise ValueError(
                    f"The equation {name!r} has no outcome. Pass a y with a column of that name, "
                    "or write the equation as a formula with a left side."
                )
            resolved.append((roles, formula))
        return resolved, equation_names

    def _prepared(self, sample: Sample, fit: bool) -> Sample:
        if fit:  # only now, since a formula's columns are known once it has been evaluated
            self._share_instruments()
        return super()._prepared(sample, fit)

    def _share_instruments(self) -> None:
        """Pool the instruments across the equations, if the model asks for that."""
        roles = self.roles
        if any(len(equation.outcomes) != 1 for equation in roles):
            raise ValueError("Each equation of a system must have exactly one outcome.")
        if not check_flag("pool_instruments", self.spec.pool_instruments):
            return
        pool = {
            ref.name: ref for equation in roles for ref in equation.exogenous + equation.instruments
        }
        if any(equation.intercept for equation in roles):
            pool = {ONE.name: ONE} | pool
        endogenous = {
            ref.name for equation in roles for ref in equation.endogenous + equation.outcomes
        }
        if both := sorted(endogenous & set(pool)):
            raise ValueError(
                f"{both} are endogenous in one equation and exogenous in another, so the "
                "instruments cannot be pooled. List them as endogenous wherever they appear."
            )
        for equation in roles:
            names = {ref.name for ref in equation.exogenous + equation.instruments}
            equation.borrowed = [ref for name, ref in pool.items() if name not in names]
            if equation.intercept:
                equation.borrowed = [ref for ref in equation.borrowed if ref != ONE]


def _as_linear_iv(name: str, given: Any) -> LinearIV:
    if isinstance(given, str):
        return LinearIV(formula=given)
    spec = LinearIV().set_params(**given) if isinstance(given, Mapping) else given
    if not isinstance(spec, LinearIV) or spec.absorb is not None or spec.partial_out is not None:
        raise ValueError(
            f"The equation {name!r} must be a formula, a LinearIV or a dict of its arguments, "
            f"without absorb or partial_out; got {given!r}."
        )
    return spec
