"""The conventional policies: one retention for every write, and an order of eviction."""

from policies.classic.base import HISTORY_ENTRY_BYTES, Classic

__all__ = ["HISTORY_ENTRY_BYTES", "Classic"]
