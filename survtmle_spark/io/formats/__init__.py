"""What is known of an input without an engine: its files, their format, and the types of text columns."""
