"""Fetches from the origin, shared by the requests that wait for them, and purges that stop them."""
