"""What all the plots share."""

from __future__ import annotations

from typing import Any, Self

GUIDE = {"color": "0.45", "linestyle": "--", "linewidth": 1}


def literal(name: Any) -> str:
    """Keep matplotlib from reading dollar signs in a name as a formula."""
    return str(name).replace("$", r"\$")


class Display:
    """A plot's numbers, and after ``plot`` its ``ax_`` and ``figure_``."""

    def _draw(self, ax: Any) -> None:
        raise NotImplementedError

    def plot(self, ax: Any = None) -> Self:
        """Draw the plot.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default, a new figure.

        Returns
        -------
        self
        """
        if ax is None:
            try:
                from matplotlib import pyplot
            except ImportError as error:
                raise ImportError("Plots need matplotlib: pip install matplotlib") from error
            ax = pyplot.subplots(layout="constrained")[1]
        self._draw(ax)
        self.ax_, self.figure_ = ax, ax.figure
        return self
