"""Formulas: from their text to terms, and from the terms to columns with roles."""
