"""Linear equations: roles, formulas, fixed effects and Dask."""
