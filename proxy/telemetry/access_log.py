"""The access log: JSON Lines, written by a thread so that a slow disk holds up no request."""

import logging
import os
import threading
from collections import deque
from json.encoder import encode_basestring_ascii as quoted
from pathlib import Path
from typing import NamedTuple

from flashemu.parsing.errors import InputError, cause_of
from proxy.outcomes import Result

log = logging.getLogger("darecache.service")

VERSION = 1
_FLUSH_EVERY_S = 0.2
_MOST_WAITING_BYTES = 32 * 2**20
_CLOSE_WITHIN_S = 5.0


class Access(NamedTuple):
    """One answered request. Text is the client's bytes read as Latin-1, and is not escaped."""

    time_s: float
    client: str
    method: str
    host: str
    target: str
    version: str
    status: int
    body_bytes: int
    referer: str
    user_agent: str
    result: Result
    duration_s: float


def format_line(access: Access) -> str:
    return (
        f'{{"v":{VERSION},"time":{access.time_s:.6f},"client":{quoted(access.client)},'
        f'"method":{quoted(access.method)},"host":{quoted(access.host)},'
        f'"path":{quoted(access.target)},"protocol":{quoted(access.version)},'
        f'"status":{access.status},"bytes":{access.body_bytes},"result":"{access.result}",'
        f'"duration":{access.duration_s:.6f},"referer":{quoted(access.referer)},'
        f'"user_agent":{quoted(access.user_agent)}}}\n'
    )


class AccessLog:
    """Follows a rotation by itself: once the file is renamed or deleted, a new one is begun."""

    def __init__(self, path: Path, most_waiting_bytes: int = _MOST_WAITING_BYTES) -> None:
        self._path = path
        try:
            self._descriptor = self._open()
        except OSError as error:
            raise InputError(f"--access-log: cannot write {path}: {cause_of(error)}") from None
        self._waiting: deque[str] = deque()
        self._most_waiting_bytes = most_waiting_bytes
        # Each count is written by one thread only: these two by the loop, the next by the writer.
        self._queued_bytes = self._refused_lines = 0
        self._taken_bytes = self._lost_lines = 0
        self._failing = False
        self._line_is_cut = False
        self._closing = threading.Event()
        self._writer = threading.Thread(target=self._run, name="access-log", daemon=True)
        self._writer.start()

    @property
    def dropped_lines(self) -> int:
        return self._refused_lines + self._lost_lines

    def record(self, access: Access) -> None:
        if self._queued_bytes - self._taken_bytes >= self._most_waiting_bytes:
            self._refused_lines += 1
            return
        line = format_line(access)
        self._queued_bytes += len(line)
        self._waiting.append(line)

    def close(self) -> None:
        self._closing.set()
        self._writer.join(_CLOSE_WITHIN_S)

    def _open(self) -> int:
        # Without O_NONBLOCK, opening a pipe that nobody reads would wait for ever.
        flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NONBLOCK
        descriptor = os.open(self._path, flags, 0o640)
        os.set_blocking(descriptor, True)
        return descriptor

    def _run(self) -> None:
        while not self._closing.wait(_FLUSH_EVERY_S):
            self._flush()
        self._flush()
        os.close(self._descriptor)

    def _flush(self) -> None:
        lines = [self._waiting.popleft() for _ in range(len(self._waiting))]
        if not lines:
            return
        text = "".join(lines).encode("ascii")
        written = 0
        try:
            self._follow_rotation()
            if self._line_is_cut:
                os.write(self._descriptor, b"\n")
            while written < len(text):
                written += os.write(self._descriptor, text[written:])
            self._failing = self._line_is_cut = False
        except OSError as error:
            self._lost_lines += text.count(b"\n", written)
            if written:
                self._line_is_cut = not text.endswith(b"\n", 0, written)
            if not self._failing:
                log.warning("dropping access log lines: %s: %s", self._path, cause_of(error))
            self._failing = True
        self._taken_bytes += len(text)

    def _follow_rotation(self) -> None:
        try:
            if os.path.samestat(os.stat(self._path), os.fstat(self._descriptor)):
                return
        except FileNotFoundError:
            pass
        rotated, self._descriptor = self._descriptor, self._open()
        os.close(rotated)
        self._line_is_cut = False
