"""One request, from its lookup to the last byte of its response."""
