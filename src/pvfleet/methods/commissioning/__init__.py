"""Commissioning by the Bahrain inspection guidelines, which follow IEC 62446-1 and IEC 61724-1."""
