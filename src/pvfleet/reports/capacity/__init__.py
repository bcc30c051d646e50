"""The documents of a capacity test."""
