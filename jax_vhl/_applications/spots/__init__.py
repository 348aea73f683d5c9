"""The spots in a camera frame."""
