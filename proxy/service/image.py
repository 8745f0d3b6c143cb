"""Where the flash image goes when nobody says."""

import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from flashemu.parsing.errors import InputError, cause_of
from proxy.settings import ProxySettings


class ImagePlace(NamedTuple):
    path: Path
    temporary_because: str | None = None
    """Why the image will be deleted at exit; None if it is kept."""


@contextmanager
def image_place(chosen: Path | None, settings: ProxySettings) -> Iterator[ImagePlace]:
    if chosen is not None:
        yield ImagePlace(chosen)
    elif (path := default_image(settings)) is None:
        with _temporary("port 0 is another port each time") as place:
            yield place
    else:
        with _writable(path.parent) as usable:
            if usable:
                yield ImagePlace(path)
            else:
                with _temporary(f"{path.parent} cannot be written") as place:
                    yield place


def default_image(settings: ProxySettings) -> Path | None:
    """None for port 0, by which no image could be found again."""
    return _cache_home() / "darecache" / _file_name(settings) if settings.listen.port else None


def _cache_home() -> Path:
    given = Path(os.environ.get("XDG_CACHE_HOME", ""))
    return given if given.is_absolute() else Path(os.path.expanduser("~/.cache"))


def _file_name(settings: ProxySettings) -> str:
    """One image for each listener and set of routes.

    Were it named by port alone, pointing the same port at another site would serve the first's
    pages, since clients send the same Host to both.
    """
    routes = sorted(
        (route.host, route.prefix, sorted(upstream.url for upstream in route.upstreams))
        for route in settings.routes
    )
    digest = hashlib.sha256(repr((settings.listen.host, routes)).encode()).hexdigest()
    return f"{settings.listen.port}-{digest[:10]}.flash"


@contextmanager
def _writable(directory: Path) -> Iterator[bool]:
    """Makes the directory if it can, and takes away again what it made and was left empty."""
    made = [each for each in (directory, *directory.parents) if not os.path.lexists(each)]
    # It stays relative for a user who has no home directory.
    if directory.is_absolute():
        with suppress(OSError):
            directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    try:
        yield os.path.isdir(directory) and os.access(directory, os.W_OK | os.X_OK)
    finally:
        for each in made:
            with suppress(OSError):
                each.rmdir()


@contextmanager
def _temporary(because: str) -> Iterator[ImagePlace]:
    try:
        directory = tempfile.TemporaryDirectory(prefix="darecache-")
    except OSError as error:
        raise InputError(
            f"nowhere to put the flash image ({cause_of(error)}); give --flash FILE"
        ) from None
    with directory:
        yield ImagePlace(Path(directory.name) / "cache.flash", because)
