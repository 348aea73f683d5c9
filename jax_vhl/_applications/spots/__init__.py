"""Single-molecule localisation: the spots in a camera frame, by multi-emitter maximum likelihood.

A frame is modelled as a smooth background plus a sum of spots. Each spot is a point spread function
(PSF) with a photon count, a position, and shape parameters such as a width or a depth.

In NumPy, around the search:

- `find`: the public `find_spots` and `Spots`.
- `camera`, `noise`, `defects`: the usable pixels, and the variance of each.
- `localiser`, `calibration`: run the search, and learn the noise and the PSF from what it finds.
- `clusters`, `verdict`: whether each spot can be trusted, and whether the frame is ok.
- `stacks`, `table`: many frames, and the table of their localisations.

In JAX, as one compiled program:

- `search`: the loop that adds, fits and removes spots. Start reading here.
- `shapes`, `model`, `fit`: the PSF, the image of all the spots, and the maximum-likelihood fit.
- `start`: the first background, and the hot and dead pixels.
- `candidates`, `significance`: where to add spots, and which to keep.
- `diagnostics`, `prominence`: how well each fitted spot looks like one.
- `slots`, `filtering`: array helpers.

These terms are used throughout:

- A spot's *window* is the square of pixels about it on which its PSF is evaluated.
- Its *energy* is Σ light²/variance over the window. This is its squared signal-to-noise ratio, and
  is on the scale of χ², as are all the detection thresholds.
- Its *width* is the unit of distances between spots. For a Gaussian it is √(2π)·σ, about 2.5 σ.
- The *shape error* is the relative error that the PSF model is allowed to have.
"""
