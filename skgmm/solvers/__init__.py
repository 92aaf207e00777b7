"""Solvers: functions over arrays that return a small result with a status."""

from skgmm._methods.gel.multipliers import LambdaSolution, solve_lambda

__all__ = ["LambdaSolution", "solve_lambda"]
