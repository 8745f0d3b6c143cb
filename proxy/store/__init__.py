"""Responses by URL and variant, kept in step with the device and the policy."""
