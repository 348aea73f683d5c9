"""Finding sources: the best fit of a given rank, and the count of an unknown one."""
