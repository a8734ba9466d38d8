"""What is stored, and storing it."""
