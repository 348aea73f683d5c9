"""Thin front ends: from a trace or a frame to a model and inputs for the one engine."""
