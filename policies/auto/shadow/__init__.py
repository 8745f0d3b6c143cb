"""Caches that exist only on paper, run beside the real one on a sample of its objects."""
