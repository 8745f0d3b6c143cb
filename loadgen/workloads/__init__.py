"""Requests to replay or simulate: the interface, and the synthetic kinds."""
