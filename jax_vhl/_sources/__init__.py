"""From samples or from X to sources, with error bars and a verdict."""
