"""Measurements and simulation studies. Each module writes its table into doc/tables."""
