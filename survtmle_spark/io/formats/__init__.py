"""What is known of an input without an engine: its files, their format, and CSV's rules."""
