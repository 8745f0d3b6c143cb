"""Values written as flags again, for the `serve` commands that other commands print."""

import zlib

from flashemu.damage import NAMED_CURVES, DamageCurve


def size_flag(size_bytes: float) -> str:
    """Exact, unlike a size that is only meant to be read."""
    for power, unit in ((40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")):
        if size_bytes and size_bytes % 2**power == 0:
            return f"{int(size_bytes) >> power}{unit}"
    return str(int(size_bytes))


def image_flags(curve: DamageCurve, capacity_bytes: float, cycles: int | None = None) -> list[str]:
    """An image keeps these values and refuses others, so each choice gets a file of its own."""
    label = curve.spec if curve.spec in NAMED_CURVES else f"{zlib.crc32(curve.spec.encode()):08x}"
    capacity = size_flag(capacity_bytes)
    flags = ["--damage", curve.spec, "--capacity", capacity]
    if cycles:
        flags += ["--endurance", str(cycles)]
    return [*flags, "--flash", f"{label}-{capacity}{f'-{cycles}' * bool(cycles)}.flash"]
