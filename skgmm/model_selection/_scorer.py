"""What scikit-learn's searches ask of a scorer that is not made by ``make_scorer``."""

from __future__ import annotations

from typing import ClassVar

from sklearn.utils.metadata_routing import MetadataRequest


class Scorer:
    """A callable ``scoring`` that takes ``sample_weight``, with or without metadata routing."""

    _requested: ClassVar[tuple[str, ...]] = ("sample_weight",)
    _compares_equations: ClassVar = False  # whether it can tell a line from a curve

    def _accept_sample_weight(self) -> bool:
        return True

    def get_metadata_routing(self) -> MetadataRequest:
        """Return what this scorer asks to have routed to it.

        Returns
        -------
        MetadataRequest
        """
        request = MetadataRequest(owner=type(self).__name__)
        for name in self._requested:
            request.score.add_request(param=name, alias=True)
        return request
