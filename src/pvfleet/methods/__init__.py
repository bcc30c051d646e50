"""The engineering: pure functions on Polars frames."""
