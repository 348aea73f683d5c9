"""The lines of an NMR free induction decay, with their integrals and multiplets.

The decay is modelled as a sum of Lorentzian lines that share one phase and one lineshape:

    y(t) = g(t)·Σ area·exp(pole·t),    pole = −rate + i·ω.

The areas are real, and t is the time since the pulse. The *shape* g is smooth and complex. It holds
the zero-order phase, and the distortion that an inhomogeneous field (a poor shim) gives all lines.

Except in `find` and `analysis`, and in a `Multiplet`, everything is in *working units*. Time is in
samples, ω is in radians per sample, and the decay is scaled to unit energy. A rate, in nepers per
sample, is then also its line's half width at half height. The *energy* of a signal is Σ|sample|²,
its *norm* is the root of that, and *misfit* is the part of a residual that noise does not explain.

The modules, in the order in which to read them:

    find, analysis   the public function; the sequence of steps, and the conversion of units
    fit              the unknowns, and the tables from which the lines are evaluated
    model            the shape, the priors and the bounds
    jacobian         inner products of the model's derivatives, for the normal equations
    phase            the first estimate of the phase and the delay
    counting         the tests that add and remove lines
    errors           standard errors and integrals
    verdict          whether the integrals, and each line, can be used
    multiplets       the grouping of lines
    naming           the choice of a splitting pattern for each group
    peaks            the peaks that a reader sees, each of one line or several
    patterns         the fit of one splitting pattern
"""
