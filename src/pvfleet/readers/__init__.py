"""Reads plant files, SCADA exports, models and field sheets into frames."""
