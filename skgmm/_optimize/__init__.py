"""Minimise a criterion within a region, and check the result."""
