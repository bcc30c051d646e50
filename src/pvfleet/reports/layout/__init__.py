"""A document as data, and its renderings."""
