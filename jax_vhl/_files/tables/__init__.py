"""From text to a table, and from its columns to signals."""
