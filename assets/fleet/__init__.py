"""The assets of the fleet as a whole."""
