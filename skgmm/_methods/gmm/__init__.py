"""The generalized method of moments: one-step, two-step, iterated and continuously updated."""
