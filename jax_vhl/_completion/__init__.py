"""Filling in the samples that non-uniform sampling left out, by sparse Bayesian learning.

- `complete`: the public function and its result. Start reading here.
- `bayes`: the model, the learning of its prior, and the posterior.
- `preparation`: scales the data, adds the copies for cross-validation, and picks the decays to fit.
- `validation`, `schedule`: whether the held-out samples, and the schedule itself, allow trust.
- `plane`: from a 2-D Bruker experiment to decays, and back.

A *decay* is a signal on n evenly spaced times, of which m are observed. A *line* is one damped
complex exponential in it. A decay may have several *parts* that hold the same lines with different
amplitudes, as an echo and its mirrored antiecho do.
"""
