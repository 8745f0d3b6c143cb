"""How fast `darecache advise` is, and how true."""
