"""Dagster assets: thin wiring between the lake and the methods."""
