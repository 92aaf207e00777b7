"""What the engine asks of a moment model and of a covariance.

A public model or covariance holds only arguments. Its *driver* does the work, and keeps what it
learns in ``fit``.
"""
