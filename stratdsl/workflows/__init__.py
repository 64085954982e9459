"""What each command does, from the model to its result."""
