"""The split of a daily series into trend, steps, season, weather and soiling.

`model` states what is assumed, and `solver` fits it. Callers use `fit.decompose`.
"""
