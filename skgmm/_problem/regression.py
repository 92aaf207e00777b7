"""The interface to one linear equation, for k-class estimators and tests of instruments.

Arguments named ``columns`` hold coefficients on the columns of the data, as in ``Equation``.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, Protocol

from scipy import sparse

from skgmm._numerics.layout import Grouping
from skgmm._numerics.linalg import Array

from .equation import Equation
from .projector import Projector

if TYPE_CHECKING:
    from .problem import Problem

# The most levels for which a factor is expanded into dummies, where a computation needs the
# dummies.
MOST_EXPANDED = 2500

SPANNED = (
    "There are as many or more instruments than rows, so they predict every regressor perfectly."
)
FEWER = "Use fewer instruments, or select among them with LearnedInstruments(PluginLasso())."


class Factor(Protocol):
    """Categorical instruments with too many levels to expand into dummies.

    In place of the dummies, the equation has their first-stage fitted values as instruments.
    """

    @property
    def count(self) -> int:
        """The number of excluded instruments, with every dummy that is not redundant."""

    @property
    def absorbs_quickly(self) -> bool:
        """Whether the projection on the fixed effects is cheap."""

    @property
    def projects_quickly(self) -> bool:
        """Whether the projection on the fixed effects and the instruments together is cheap."""

    def dummies(self, instruments: Array) -> sparse.csr_array:
        """Return the dummies, joined to ``instruments`` and scaled like ``Regression.rows``."""


class Regression(Protocol):
    """One linear equation, with what the k-class and the tests for weak instruments need."""

    equation: Equation

    @property
    def instrument_names(self) -> list[str]:
        """The names of the user's instruments."""

    @property
    def factor(self) -> Factor | None:
        """The categorical instruments that are not expanded into dummies, if there are any."""

    @property
    def n_excluded(self) -> int:
        """The number of excluded instruments, counting each dummy of ``factor``."""

    @property
    def spans_the_rows(self) -> bool:
        """Whether the instruments and the fixed effects are as many as the rows."""

    @property
    def r_factor(self) -> Array:
        """A square R factor of the data matrix D: R'R = D'D / n. It stands in for D in OLS."""

    def with_equations(self, equations: list[Equation], names: list[str]) -> Problem:
        """Return the problem of other equations on the same data, with these parameter names."""

    def residual_problem(self, instruments: Array, residuals: Array) -> Problem:
        """Return the moments of these instruments with each column of ``residuals``."""

    def reduced_form(self, columns: Array, under_null: bool = False) -> Projection:
        """Regress columns on all the instruments.

        With ``under_null``, the residuals are those under the null that the excluded instruments
        have zero coefficients.
        """

    def rows(self, columns: Array) -> Array:
        """Return n x k values of columns, scaled so that their products are weighted means."""

    def absorbed(self, clusters: Grouping | None) -> Projector:
        """Return the projection on the fixed effects. It may omit those nested in ``clusters``."""

    def projectors(self, clusters: Grouping | None) -> Projectors:
        """Return the projections on the controls, on all the instruments, and their difference."""

    def raw_rows(self, columns: Array) -> Array:
        """Return the same as ``rows``, but without partialling out the fixed effects."""

    def swept(self, rows: Array) -> Array:
        """Partial the fixed effects out of n x k values that are scaled like those of ``rows``."""


class Projectors(NamedTuple):
    """The projections of a first stage.

    Attributes
    ----------
    short : Projector
        On the controls and the fixed effects. Fixed effects nested in clusters may be omitted.
    long : Projector
        On the same columns as ``short``, and the excluded instruments.
    excluded : Projector
        ``long - short``: on the excluded instruments, with the controls partialled out.
    """

    short: Projector
    long: Projector
    excluded: Projector


class Projection(NamedTuple):
    """The regressions of some columns on the instruments of an equation.

    Attributes
    ----------
    slopes : ndarray of shape (excluded instruments, columns)
    residuals : ndarray
        The residuals V, as coefficients on the columns of the data.
    unexplained : ndarray
        A small matrix R that stands in for the residuals: R'R = V'V / n.
    problem : Problem
        Moments whose covariance is n times the covariance of the slopes, stacked column by column.
    """

    slopes: Array
    residuals: Array
    unexplained: Array
    problem: Problem


def shifted_outcome(regression: Regression, mean: Array, names: list[str]) -> Problem:
    """Return the equation with its outcome shifted, so that its moments fall by ``mean``."""
    equation = regression.equation
    outcome = equation.outcome - equation.instruments @ mean
    return regression.with_equations([replace(equation, outcome=outcome)], names)
