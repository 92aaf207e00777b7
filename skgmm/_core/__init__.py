"""Array-level building blocks. Nothing here knows pandas or scikit-learn."""
