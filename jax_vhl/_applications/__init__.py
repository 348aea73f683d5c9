"""What sits on top of the core, for one kind of measurement each. None of it traces."""
