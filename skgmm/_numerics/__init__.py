"""Arrays in, arrays out: problems, linear algebra, derivatives and solvers. No data frames."""
