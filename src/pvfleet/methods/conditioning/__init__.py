"""The quarter-hour records that every long-term analysis shares, with clocks realigned and failed sensors replaced."""
