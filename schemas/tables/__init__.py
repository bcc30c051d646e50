"""The contract of every stored table."""
