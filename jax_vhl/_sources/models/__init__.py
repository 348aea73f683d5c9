"""What a source is. Each kind is one file, which the fit, search and verdict never name."""
