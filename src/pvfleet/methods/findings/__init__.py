"""What is wrong with a plant's data, in plain words."""
