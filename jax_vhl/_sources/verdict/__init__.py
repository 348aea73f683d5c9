"""What is read off a finished fit: its numbers, its residual, and whether to trust it."""
