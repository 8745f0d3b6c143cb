"""The test origin, and the bodies by which a client can check what it was sent."""
