"""Tables of text, and the summary of a fit."""
