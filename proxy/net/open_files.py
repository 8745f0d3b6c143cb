"""Shares the limit on open files between clients and upstreams, so that neither runs out."""

import resource
import sys
from typing import NamedTuple

MOST_LINGERING_REFUSALS = 16
_RESERVED = 64 + MOST_LINGERING_REFUSALS
"""The admin listener and its clients, the image, logs, name look-ups and the event loop."""
_LEAST_UPSTREAM_SHARE = 0.25


class FileShares(NamedTuple):
    limit: int
    clients: int
    upstreams: int


def share_files(wanted_clients: int) -> FileShares:
    """Most clients need no upstream at any moment, and those that do can queue for one."""
    limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    limit = sys.maxsize if limit == resource.RLIM_INFINITY else limit
    usable = max(limit - _RESERVED, 4)
    clients = min(wanted_clients, int(usable * (1 - _LEAST_UPSTREAM_SHARE)))
    return FileShares(limit, clients, usable - clients)


def files_needed(clients: int) -> int:
    return int(clients / (1 - _LEAST_UPSTREAM_SHARE)) + 1 + _RESERVED
