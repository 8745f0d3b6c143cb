"""How a large object is cut into slices. The proxy and the simulator must cut it alike."""

from dataclasses import dataclass

from flashemu.parsing.errors import InputError
from flashemu.parsing.units import format_size, parse_size

DEFAULT_SLICE_BYTES = 2**20
_MOST_SLICES_KEPT_WHOLE = 8
_SMALLEST_SLICE_BYTES = 4096
_LARGEST_SLICE_BYTES = 64 * 2**20


def parse_slice_size(value: object) -> int:
    """0 stands for no slicing."""
    size_bytes = parse_size(str(value))
    if size_bytes and not _SMALLEST_SLICE_BYTES <= size_bytes <= _LARGEST_SLICE_BYTES:
        least, most = format_size(_SMALLEST_SLICE_BYTES), format_size(_LARGEST_SLICE_BYTES)
        raise InputError(f"must be from {least} to {most}, or 0 for no slices")
    return size_bytes


@dataclass(frozen=True, slots=True)
class Slicing:
    """Slices are numbered from 0, and all but the last are `slice_bytes` long."""

    size_bytes: int
    slice_bytes: int

    @property
    def count(self) -> int:
        return -(-self.size_bytes // self.slice_bytes)

    def pays(self, is_read_in_part: bool) -> bool:
        """A small object that is read whole costs fewer fetches and writes in one piece."""
        return self.count > (1 if is_read_in_part else _MOST_SLICES_KEPT_WHOLE)

    def offsets(self, numbers: range) -> range:
        """The bytes in a run of slices."""
        stop = min(numbers.stop * self.slice_bytes, self.size_bytes)
        return range(numbers.start * self.slice_bytes, stop)

    def offsets_of(self, number: int) -> range:
        return self.offsets(range(number, number + 1))

    def numbers(self, offsets: range) -> range:
        """The slices that hold these bytes."""
        return range(offsets.start // self.slice_bytes, -(-offsets.stop // self.slice_bytes))
