"""A moment model bound to data, which is all that solvers and covariances see of a model."""
