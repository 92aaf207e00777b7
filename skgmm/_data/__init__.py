"""The edge: what users pass is checked here, once, and becomes arrays."""
