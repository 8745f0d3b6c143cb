"""Least recently used: a FIFO queue in which a hit sends the object to the back."""

from policies.classic.fifo import Fifo


class Lru(Fifo):
    def on_hit(self, key: int, now_s: float) -> None:
        size_bytes = self._joining.pop(key, None)
        if size_bytes is None:
            size_bytes = self._leaving.pop(key, None)
        if size_bytes is not None:
            self._joining[key] = size_bytes
