"""Ten minutes of everything going wrong at once: `python -m benchmarks.soak`."""
