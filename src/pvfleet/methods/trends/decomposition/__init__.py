"""The decomposition of a daily series. `model` states what is assumed, `solver` fits it, and `fit` is the way in."""
