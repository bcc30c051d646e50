"""What a plant and its inverters do when nothing is wrong, learned from their records."""
