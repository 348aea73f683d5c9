"""The lines of an NMR decay, their integrals and their multiplets."""
