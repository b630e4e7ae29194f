"""What a run leaves behind: the results table, the types of its `details`, and how both are stored."""
