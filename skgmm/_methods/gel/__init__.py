"""Generalized empirical likelihood."""
