"""The line that describes an NMR spectrum in the experimental section of a paper.

A *signal* is one entry of that line. Shifts are in ppm, and widths and couplings are in Hz.

The modules, in the order in which to read them:

    signals    a fitted spectrum on the scale of shifts, and its signals
    solvents   where each deuterated solvent and its water appear
    counts     the scale that makes the integrals whole, and when one may be rounded
    protons    the signals of the compound in a ¹H spectrum
    carbons    the same for a ¹³C spectrum
    text       the choice between those, and the line itself
"""
