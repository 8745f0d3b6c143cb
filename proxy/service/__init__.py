"""The running process: its image, its listeners and what it saves."""
