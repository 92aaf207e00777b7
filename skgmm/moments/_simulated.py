"""The method of simulated moments."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from numbers import Integral
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from joblib import Parallel, delayed, effective_n_jobs

from skgmm._data.containers import disposable
from skgmm._data.results import RowMatcher, read_column_names, read_floats, read_values
from skgmm._numerics.linalg import Array
from skgmm._storage import stored
from skgmm._typing import ParameterValues, TableLike
from skgmm.base import MomentModel

_SOURCE = "The simulator or the statistics"


@stored("SimulatedMoments")
class SimulatedMoments(MomentModel):
    """Match statistics of the data to those of a simulation (McFadden 1989; Lee and Ingram 1991).

    The moments of a row are its statistics, less their mean over that row in the simulated
    samples. Every covariance of those rows therefore includes the simulation's noise, which adds
    about 1 / ``n_simulations`` to the variance. The draws are the same at every theta. Steps from
    discrete choices are detected, and get a search and derivatives that can cross them.

    Parameters
    ----------
    simulator : callable
        ``simulator(theta, X, random)`` returns one sample with the rows of X: a y if ``fit`` got
        one, and otherwise a new X. It must take all its draws from the NumPy generator ``random``,
        and the same number of them for every theta.
    statistics : callable
        ``statistics(X)``, or ``statistics(X, y)``, returns a row per observation and a column per
        statistic, without averaging. A DataFrame names them.
    theta0 : dict
        From the name of each parameter to its starting value.
    n_simulations : int, default=10
        The number of simulated samples.
    random_state : int, default=0
        The seed of the draws. They are independent of ``default_rng(random_state)``.
    n_jobs : int, optional
        The number of processes that simulate. The result does not depend on it.

    Examples
    --------
    >>> import numpy as np
    >>> from skgmm import GMMEstimator
    >>> from skgmm.moments import SimulatedMoments
    >>> def lognormal(theta, x, random):
    ...     return np.exp(theta[0] + theta[1] * random.normal(size=len(x)))
    >>> def powers(x):
    ...     return np.column_stack([np.sqrt(x), x, 1 / x])
    >>> x = np.random.default_rng(0).lognormal(1.0, 0.5, size=5000)
    >>> model = SimulatedMoments(lognormal, powers, {"mu": 0.0, "sigma": 1.0})
    >>> GMMEstimator(model).fit(x).params_.round(1).to_dict()
    {'mu': 1.0, 'sigma': 0.5}
    """

    simulates = True

    def __init__(
        self,
        simulator: Any = None,
        statistics: Any = None,
        theta0: ParameterValues | None = None,
        *,
        n_simulations: int = 10,
        random_state: int = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.simulator = simulator
        self.statistics = statistics
        self.theta0 = theta0
        self.n_simulations = n_simulations
        self.random_state = random_state
        self.n_jobs = n_jobs

    def start(self, X: TableLike, y: TableLike | None) -> ParameterValues:
        """Check the arguments, and return ``theta0``.

        Parameters
        ----------
        X, y : array or data frame
            The training data.

        Returns
        -------
        dict
        """
        if not callable(self.simulator) or not callable(self.statistics):
            raise ValueError("simulator and statistics must be functions.")
        if self.theta0 is None:
            raise ValueError("Name the parameters: SimulatedMoments(..., theta0={'a': 1.0}).")
        if not isinstance(self.n_simulations, Integral) or int(self.n_simulations) < 1:
            raise ValueError(f"n_simulations must be 1 or more; got {self.n_simulations!r}.")
        if not isinstance(self.random_state, Integral):
            raise ValueError(
                "random_state must be a whole number, so that the draws can be made again; got "
                f"{self.random_state!r}."
            )
        return self.theta0

    def moments(self, theta: Array, X: TableLike, y: TableLike | None) -> pd.DataFrame | Array:
        """Return each row's statistics, less their mean in the simulations.

        Parameters
        ----------
        theta : ndarray of shape (p,)
            The parameters, in the order of ``theta0``.
        X, y : array or data frame
            The data; y may be None.

        Returns
        -------
        array or DataFrame of shape (n, q)
        """
        observed, names = _read_statistics(self.statistics, [X] if y is None else [X, y])
        seeds = np.random.SeedSequence(self.random_state).spawn(self.n_simulations)
        arguments = (self.simulator, self.statistics, theta, X, y)
        if effective_n_jobs(self.n_jobs) == 1:
            simulated: Iterable[tuple[Array, list[str]]] = (
                _simulate(*arguments, seed) for seed in seeds
            )
        else:
            simulated = Parallel(self.n_jobs)(delayed(_simulate)(*arguments, s) for s in seeds)
        total = np.zeros(observed.shape)
        for rows, simulated_names in simulated:
            if (order := _match_columns(simulated_names, names, "statistics")) is not None:
                rows = rows[:, order]
            if rows.shape != total.shape:
                raise ValueError(
                    f"The statistics have shape {total.shape} for the data, but {rows.shape} for a "
                    "simulation. Simulate as many rows and columns as the data have."
                )
            total += rows
        moments = observed - total / len(seeds)
        return pd.DataFrame(moments, columns=names) if names else moments


def _simulate(
    simulator: Callable[..., Any],
    statistics: Callable[..., Any],
    theta: Array,
    X: Any,
    y: Any,
    seed: np.random.SeedSequence,
) -> tuple[Array, list[str]]:
    """Simulate one sample, and return its statistics and their names.

    The sample is first given the container and the column order of the real data, so that
    ``statistics`` can treat both alike.
    """

    def draw(arguments: list[Any]) -> Any:
        return simulator(theta.copy(), disposable(arguments[0]), np.random.default_rng(seed))

    sample = draw([X])
    real = X if y is None else y
    if (positions := RowMatcher([X]).find_rows(sample, draw)) is not None:
        sample = sample.iloc[positions]
    if isinstance(sample, np.ndarray) and sample.size == np.prod(np.shape(real)):
        values = read_floats(sample, _SOURCE) if sample.dtype.kind == "f" else read_values(sample)
        sample = _in_container_of(real, values)
    elif set(names := read_column_names(real)) == set(read_column_names(sample)) and names:
        sample = nw.from_native(sample).select(names).to_native()
    return _read_statistics(statistics, [sample] if y is None else [X, sample])


def _in_container_of(real: Any, sample: Array) -> Any:
    """Return the simulated array as the same kind of series or frame as ``real``."""
    sample = sample.reshape(np.shape(real)) if sample.ndim == 1 else sample
    if isinstance(real, pd.Series):
        return pd.Series(sample, real.index, name=real.name)
    if isinstance(real, pd.DataFrame):
        return pd.DataFrame(sample, real.index, real.columns)
    wrapped = nw.from_native(real, allow_series=True, pass_through=True)
    if isinstance(wrapped, nw.Series):
        return nw.new_series(
            wrapped.name, sample.ravel(), backend=wrapped.implementation
        ).to_native()
    if isinstance(wrapped, nw.DataFrame):
        columns = dict(zip(wrapped.columns, sample.T, strict=True))
        return nw.from_dict(columns, backend=wrapped.implementation).to_native()
    return sample


def _match_columns(simulated: list[str], observed: list[str], what: str) -> list[int] | None:
    """Return the position of each observed column among the simulated; None if they agree."""
    if not observed or simulated in ([], observed):
        return None
    if sorted(simulated) != sorted(observed):
        raise ValueError(
            f"The {what} are named {observed} for the data, but {simulated} for a simulation. "
            "Give them the same names."
        )
    return [simulated.index(name) for name in observed]


def _read_statistics(statistics: Callable[..., Any], data: list[Any]) -> tuple[Array, list[str]]:
    """Return the statistics of each row, in the order of the rows, and their names."""
    result = statistics(*map(disposable, data))
    positions = RowMatcher(data).find_rows(result, lambda others: statistics(*others))
    values = read_floats(result, _SOURCE)
    return values if positions is None else values[positions], read_column_names(result)
