"""Estimators that earlier releases stored. Each is converted as it loads, and only here."""

from skgmm import _storage

from . import format1, format2, format3


def install() -> None:
    """Teach pickle the classes of the earlier formats, and register their migrations."""
    format1.install_modules()
    format2.install_tags()
    format3.install_test_states()
    _storage.MIGRATIONS.update({1: format1.migrate, 2: format2.migrate, 3: format3.migrate})
