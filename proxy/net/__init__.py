"""What the sockets on both sides share: framing, bodies in transit, and transports."""
