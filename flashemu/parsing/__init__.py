"""Reading what people type: sizes, durations, text files, and the error for a mistake in them."""
