"""The decomposition of a daily series. `model` states what is assumed, and the other modules solve it."""
