"""What counts as a source: the noise floor, the allowance for misfit, and the tests for a crowd."""
