"""What the memory tier adds, and what it really takes."""
