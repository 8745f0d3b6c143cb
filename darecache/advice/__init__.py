"""The work behind `darecache advise`: from a log to a size, settings and rules."""
