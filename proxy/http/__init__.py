"""The rules of HTTP for a shared cache. Pure: no I/O, and time is passed in."""
