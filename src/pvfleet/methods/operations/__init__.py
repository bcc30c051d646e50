"""What an asset manager asks: what was lost, what it cost, and how the month went against the budget."""
