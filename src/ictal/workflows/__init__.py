"""What each of a user's verbs does, top to bottom."""
