"""From bytes to lines, and from a line's fields to times and sizes."""
