"""SCADA exports to sensor readings."""
