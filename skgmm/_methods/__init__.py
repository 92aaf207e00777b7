"""The methods of estimation, each with its standard errors and its tests."""
