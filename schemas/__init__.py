"""The plant file (pydantic) and every table between assets (pandera)."""
