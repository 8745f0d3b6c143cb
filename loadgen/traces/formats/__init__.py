"""One parser for each trace format, and the choice among them."""
