"""`recover` and `demix`: a least-squares fit of point sources, their count, and a verdict.

The modules of this package use the following terms.

    source        A row of `theta`, which holds its nonlinear parameters (τ first), and s linear
                  coefficients in each channel.
    atom          One of the s signals that a source's coefficients multiply.
    slot          A row of the fixed-size arrays that hold the sources. It is active or empty.
    cost          The squared norm of the weighted residual, with y scaled to norm 1.
    units         The scale on which steps in theta are measured. For τ, a unit is one Fourier bin.
    width         The change in a parameter, in units, over which a source blurs with another.
    likelihood ratio
                  The rise of the cost if a source is removed and the other coefficients are
                  fitted again. Divided by the noise variance, it is the log-likelihood ratio.
    Wald statistic
                  The same rise, to second order, if the other sources may also move.
    noise floor   The threshold that such a rise must pass at the chosen false-alarm rate.
    misfit        The part of a residual that comes from an error in a source's shape.
    a count       One run of the search that chooses the number of sources. A source *counts* if it
                  passes the tests in `detector.rule`.
    shared function
                  An unknown function that multiplies all the sources, such as a lineshape.
    rival         Another local minimum of the cost, which the search met beside the best one.
    plain call    A call outside jit, vmap and grad, whose outer loops can run in Python.

In shapes, r is the number of slots, s that of atoms in a source, c that of channels, p that of
nonlinear parameters in a source, and dims that of axes of τ.
"""
