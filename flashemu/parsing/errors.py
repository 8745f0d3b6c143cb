"""The error that stands for bad input, in this package and those above it."""

import os
import socket


class InputError(ValueError):
    """Something a user gave cannot be used. The message names the cause and the place."""


def cause_of(error: OSError) -> str:
    """The system's own words for an error, without the address or path that asyncio adds."""
    # A resolver's codes are not those of `errno`.
    if error.errno and not isinstance(error, socket.gaierror):
        return os.strerror(error.errno)
    return error.strerror or str(error)
