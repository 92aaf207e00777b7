"""The classes of warnings, by subject, so that a filter need not match their text.

A search that did not converge warns with scikit-learn's ``ConvergenceWarning``.
"""

__all__ = ["CovarianceWarning", "DataWarning", "ModelWarning", "SizeWarning"]


class DataWarning(UserWarning):
    """The data may not be read as you intend, or some of them were left out.

    Examples are a redundant column, an index that is out of order, and a level of a factor that
    ``fit`` did not see.

    Examples
    --------
    >>> import warnings
    >>> from skgmm.exceptions import DataWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", DataWarning)
    """


class ModelWarning(UserWarning):
    """The model or the method may not be the one that you intend.

    Examples are a control that is made from an endogenous column, and starting values that lead to
    different estimates.

    Examples
    --------
    >>> import warnings
    >>> from skgmm.exceptions import ModelWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ModelWarning)
    """


class CovarianceWarning(UserWarning):
    """The covariance of the moments is singular, indefinite or unstable.

    Some standard errors are then unavailable or too small.

    Examples
    --------
    >>> import warnings
    >>> from skgmm.exceptions import CovarianceWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", CovarianceWarning)
    """


class SizeWarning(UserWarning):
    """In a sample of this size, a 5% test rejects a true hypothesis more than 5% of the time.

    The confidence intervals are then too short.

    Examples
    --------
    >>> import warnings
    >>> from skgmm.exceptions import SizeWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", SizeWarning)
    """
