"""Reading measurements and saving results."""
