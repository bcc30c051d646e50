"""Laboratory logs and field sheets."""
