"""Sockets towards origins: routes, failover and pools of connections."""
