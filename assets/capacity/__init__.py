"""The assets of capacity tests. Each holds the rows of all of a plant's tests."""
