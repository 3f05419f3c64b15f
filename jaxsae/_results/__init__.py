"""What the pandas functions return."""
