"""The real disk under the image: how much it is sent, and how much it may be."""
