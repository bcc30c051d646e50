"""Capacity tests."""
