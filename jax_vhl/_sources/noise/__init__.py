"""The noise: its floor, what it can do at a stated rate, and weights that follow it."""
