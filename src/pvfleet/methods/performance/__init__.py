"""Performance ratio and energy."""
