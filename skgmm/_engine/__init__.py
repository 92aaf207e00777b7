"""Bind the options of a fit to a problem, run a method on it, and keep the record."""
