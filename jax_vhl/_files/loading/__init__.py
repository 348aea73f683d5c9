"""From what a reader gives to a `Measurement` on an even grid."""
