"""The networks, and the torch path from microvolts to class probabilities."""
