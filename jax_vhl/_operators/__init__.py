"""Linear operators: the Hankel lift, the measurement, and sampled exponentials."""
