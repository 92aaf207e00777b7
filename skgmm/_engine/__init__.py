"""Run GMM, GEL or a k-class on a problem, and keep the record of the fit."""
