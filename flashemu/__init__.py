"""The emulated flash device: bytes, retention and wear."""

from typing import TYPE_CHECKING

from flashemu.damage import DamageCurve
from flashemu.damage_spec import parse_damage
from flashemu.device import CorruptObjectError, DeviceStats, Loss, WriteRefusedError
from flashemu.disk.budget import WriteBudget
from flashemu.ideal import IdealDevice
from flashemu.parsing.errors import InputError
from flashemu.settings import Cleaning, NandSettings

if TYPE_CHECKING:
    from flashemu.nand import NandDevice
else:

    def __getattr__(name: str) -> type:
        """The nand device brings numpy with it, so it loads on first use."""
        if name != "NandDevice":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from flashemu.nand import NandDevice

        return NandDevice


__all__ = [
    "Cleaning",
    "CorruptObjectError",
    "DamageCurve",
    "DeviceStats",
    "IdealDevice",
    "InputError",
    "Loss",
    "NandDevice",
    "NandSettings",
    "WriteBudget",
    "WriteRefusedError",
    "parse_damage",
]
