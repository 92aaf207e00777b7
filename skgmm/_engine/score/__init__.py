"""The held-out score: roughly, minus the log of the estimate's mean squared error."""
