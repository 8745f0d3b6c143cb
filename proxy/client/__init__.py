"""Sockets towards clients: connections, their time limits and their writes."""
