"""The strategy for camera frames: a fit and a proposer that work in a window about each spot."""
