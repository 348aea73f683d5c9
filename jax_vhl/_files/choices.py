"""The words that `load` accepts. The command's parser lists them, so this imports nothing."""

AXES = ("frequency", "time", "index")
CHANNELS = ("auto", "rows", "columns", "none")
BASIS_USAGE = (
    "constant, legendre:S, dpss:S[:HALF_WIDTH], gaussian:S:LOW:HIGH, decay:S:LOW:HIGH or "
    "voigt[:WIDEST]"
)
