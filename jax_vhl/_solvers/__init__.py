"""Solvers that estimate X through the lift."""
