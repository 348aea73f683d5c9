"""The echoes in a trace."""
