"""`DirectFit`: the sources by least squares, without the search and judgement of `recover`."""
