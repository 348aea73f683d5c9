"""Time-delay estimation: the number of echoes in a trace, and the delay and amplitude of each.

The method is a form of CLEAN with a joint fit. Peaks of the matched filter's output become echoes,
all echoes are fitted together by Levenberg–Marquardt, and those whose Wald statistic is too low are
dropped. That is repeated on the residual until it gains nothing. The onset, which is found with no
model, gives the noise and checks the first path.

    find.py           `find_echoes` and `Echoes`; the only module here that imports JAX
    finder.py         the settings, and the order of work for one trace
    arguments.py      checks of the caller's arguments
    preprocessing.py  drift, band-pass filtering and glitches
    pulse.py          the pulse as a spectrum, and how a reference becomes one
    first_guess.py    a first guess of the pulse, if there is no reference
    model.py          the signal model, its Jacobian and its normal equations
    onset.py          where the trace stops being noise
    noise.py          estimates of the noise floor
    detector.py       the matched filter, and the tests that add and drop echoes
    search.py         the sequence of searches, with the pulse given or learnt
    first_path.py     the fit against the onset
    leading_edge.py   the first path's delay from its leading edge alone
    verdict.py        standard errors, and what can be trusted
    analysis.py       the answer, in the caller's units
    peaks.py          prominent peaks and cross-correlation

These terms are used throughout. Times are in samples and frequencies in cycles per sample, except
in the caller's arguments and in the answer.

    cell           the pulse's resolution cell, which is the inverse of its effective bandwidth
    patch          the window of samples on which one echo is computed
    energy         a sum of squared magnitudes. The cost of a fit is its residual's energy
    used samples   those that are fitted: inside the gate, and not missing, clipped or a glitch
    mismatch       the norm of the error in the pulse's shape, relative to the pulse's norm
    crowd          echoes too dense to be resolved, which look like band-limited noise
    onset          the first sample that is more than noise
    lead-in        the samples before the onset
    first path     the earliest echo
"""
