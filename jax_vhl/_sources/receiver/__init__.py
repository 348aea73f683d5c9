"""The blind multi-user receiver behind `demix(shared=True)`.

`models/messages.py` defines its model, and the terms *message*, *waveform* and *path*. The fit, the
Fisher information and the derivatives are those of `recover`. What the receiver has of its own is a
search that knows about users, and a verdict for each user.
"""
