"""Solvers: functions over arrays that return a small result with a status."""

from skgmm._numerics.solvers.multipliers import LambdaSolution, solve_lambda

__all__ = ["LambdaSolution", "solve_lambda"]
