"""What one family can be told: carrier probabilities, personal risks and drawings."""
