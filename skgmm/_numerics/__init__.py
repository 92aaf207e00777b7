"""Arrays in, arrays out: linear algebra, derivatives, groups of rows and constraints."""
