"""The linear instrumental variables model."""

from __future__ import annotations

from typing import Any

from .._input.sample import Sample
from ._base import require_y
from ._linear import LinearModel, roles_of
from ._roles import Roles


class LinearIV(LinearModel):
    """The moments E[z (y - x'beta)] = 0.

    Columns are chosen by names, positions, a mask, a slice, or a callable such as
    :func:`~sklearn.compose.make_column_selector`. With no roles given, every column is exogenous,
    which is OLS. A y of several columns makes a system with shared regressors.

    Parameters
    ----------
    endogenous : columns of X, optional
    instruments : columns of X, optional
        The excluded instruments. If Z is passed to ``fit``, they are chosen from Z (by default all
        of it) and the rest of X is exogenous.
    exogenous : columns of X or "rest", optional
        The controls, which instrument themselves. Once they are given, other columns are ignored.
        If they are not, and ``instruments`` come from X, a column without a role is an error.
    formula : str, optional
        In place of the three roles: ``"y ~ a + I(a**2) + C(b) + [x ~ z1 + z2]"``. Without a left
        side, y comes from ``fit``. A formula is Python code: never take one from a stranger.
    absorb : columns of X, optional
        Factors whose fixed effects are swept out. ``predict`` adds the effects back, and warns
        that it gives an unseen level the average; ``score`` sweeps the held-out rows afresh.
    fit_intercept : bool, default=True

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

    def __init__(
        self,
        *,
        endogenous: Any = None,
        instruments: Any = None,
        exogenous: Any = None,
        formula: str | None = None,
        absorb: Any = None,
        fit_intercept: bool = True,
    ) -> None:
        self.endogenous = endogenous
        self.instruments = instruments
        self.exogenous = exogenous
        self.formula = formula
        self.absorb = absorb
        self.fit_intercept = fit_intercept

    def _requires_y(self) -> bool:
        return self.formula is None

    def _roles(self, sample: Sample, reserved: set[str]) -> tuple[list[Roles], None]:
        if self._requires_y():
            require_y(sample, "A linear model")
        return [roles_of(self, sample, sample.columns("y"), reserved)], None
