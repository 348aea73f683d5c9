"""Why a computation ended, and what to tell the user. This module does not import JAX.

Code that runs in NumPy works with `Outcome`. Code that JAX traces needs an outcome that is an
array, which is `Result` in results.py. The two have the same members, in the same order.
"""

import enum
from collections.abc import Iterable, Sequence

# The outcomes under which an answer can be used.
OK_NAMES = ("converged", "converged_absolute", "stationary")


@enum.unique
class Outcome(enum.Enum):
    """Each member's value is its message. Add a new one at the end, here and in `Result`."""

    converged = "The fit converged."
    converged_absolute = "The residual fell below the absolute tolerance."
    stationary = (
        "The iteration reached a stationary point with some residual left, as it does on noisy "
        "data. On exact data this is a local minimum: use recover() with noise_std=0."
    )
    max_steps = "The step limit came before convergence."
    diverged = "The iteration diverged. Take smaller steps, or leave the step to the line search."
    projection_active = (
        "The iteration stopped on the edge of the incoherence set, which biases the answer. "
        "Raise mu or sigma, or pass project=False."
    )
    solver_failed = "The solver gave no usable X. Loosen its tolerance or try another solver."
    rank_exceeded = (
        "The convex program's X holds more sources than the rank, so it is not the answer sought. "
        "On noisy data give the solver noise_std; else use recover() with its default route."
    )
    nonfinite_input = (
        "The input holds NaN or infinity. Mend it, or mark those samples as missing with mask."
    )
    invalid_noise = (
        "noise_std is negative, not finite, or zero at only some samples. Pass a level of 0 or "
        "more, positive levels, or None."
    )
    zero_data = "The observed samples hold no signal, so there is nothing to locate."
    rank_deficient_basis = (
        "B or the background is rank-deficient: its columns are linearly dependent on the observed "
        "samples. Remove the redundant columns."
    )
    too_few_samples = (
        "There are too few samples for this many unknowns, so the answer is not unique. "
        "Lower the rank, use a smaller basis, or measure more samples."
    )
    not_unique = (
        "The Jacobian is rank-deficient: other amplitudes and point spread functions fit equally "
        "well, so the answer is not unique. Use a smaller basis, a lower rank or more samples."
    )
    shift_absorbed = "A location is not pinned down to within half its source's width."
    ambiguous = (
        "Clearly different locations fit the data equally well, so the answer is not unique. "
        "Use a smaller basis or a lower rank, and avoid periodic bases, masks and positions."
    )
    merged_sources = "Two sources have merged: the data do not tell them apart."
    weak_source = "A source is indistinguishable from the noise around it."
    poor_fit = "The fit leaves more residual than the given noise allows."
    low_precision = (
        "Single precision is not enough for this problem. Turn on jax_enable_x64 and pass "
        "complex128 data."
    )
    unconfirmed = (
        "The unknowns use up most of the samples, so the residual may be a local minimum and not "
        "noise. Give noise_std (0 for exact data), raise the effort, or measure more samples."
    )
    unexplained = "Most of the signal is left as structure that the sources do not explain."
    too_many_sources = "There are more sources than there is room for."
    incomplete = "The count is incomplete: the residual holds peaks too strong to leave out."
    too_crowded = (
        "The sources are too dense to count: most have a neighbour within their own width, or the "
        "residual is more like a crowd of them than like noise. Each may be a blend."
    )
    undersampled = (
        "The samples are too few for this spectrum: observed ones that were hidden from the fit "
        "were predicted badly, the filled ones are too unsure, or the schedule skips the start or "
        "a loud stretch. Measure more of them. For an array of little but noise, give noise_std."
    )
    aliased = (
        "The schedule is nearly regular, so it cannot tell each line from its aliases. Sample "
        "at irregular places, as a Poisson-gap schedule does."
    )
    splitting_absorbed = (
        "The shared function is far from flat, and no source stands alone to show its shape. It "
        "may have taken the place of a multiplet's splitting. Fit without it, or include a "
        "source that stands alone."
    )
    scattered_phase = (
        "The lines do not share one phase and delay, so their areas do not add up. The decay may "
        "be an echo, or hold folded lines or spurs. Exclude their regions, or use recover with "
        "damped, which gives each line its own phase."
    )
    negative_line = "A line points down, and areas were held positive. Ask for signed ones."
    clipped = (
        "The receiver was overloaded: the largest samples are cut off at a limit, which distorts "
        "every line. Measure again at a lower gain."
    )
    swamped = (
        "One line, such as the solvent's, is so strong that its misfit rivals all the others. "
        "Exclude its region, suppress it, or improve the shim."
    )
    first_path_unsure = (
        "The first echo may not be the first path: the samples before it hold more than noise or "
        "have a gap, or those under it hold too little. Give the pulse, or a gate that opens on "
        "noise alone."
    )
    bent_source = (
        "Close sources fit no better than one whose frequency drifts or whose shape is wrong. "
        "Give the rank if you know it, or use damped or a family that has that shape."
    )
    growing_source = (
        "A damped source grows along the record, so it probably patches another's shape, or noise. "
        "If it is real, give noise_std."
    )
    found_once = (
        "Only one guess of the shared function led to the best fit, so a better one may exist. "
        "Raise the effort, or give noise_std (0 for exact data)."
    )
    out_of_range = (
        "A source lies beyond [0, 1), where these positions do not let τ wrap. Give the positions "
        "in a smaller step, or shift the data in frequency. Real data have a mirror image of each "
        "source below 0: multiply B by exp(iπ·positions), and subtract ½ from τ."
    )
    span_too_wide = (
        "The positions span more bins than a traced call searches. Close over them, so that they "
        "are constants, or give them in a larger step."
    )
    misshapen = (
        "Spots do not have the expected shape. They look like hot pixels, cosmic rays or blends, "
        "or the point spread function is another."
    )
    ridge_or_edge = (
        "Spots do not fall away in every direction. They look like an edge, a fringe or a hot "
        "column."
    )
    wrong_psf = (
        "The point spread function does not fit the isolated spots, so their places and depths are "
        "biased. Measure it again, on this microscope and in this channel."
    )
    unverified = (
        "This is the direct fit's best answer, but its quick checks cannot vouch for it. Run "
        "recover with the same arguments, which searches further and names any cause for doubt."
    )
    no_verdict = (
        "The solver returned X without saying whether it converged. Judge it by its error, or have "
        "it return something with the fields X and ok."
    )

    @property
    def ok(self) -> bool:
        """Whether the answer can be used."""
        return self.name in OK_NAMES


# The message of an outcome that several functions give says only what happened. This table adds
# what the user can do about it, for each of those callers.
ADVICE = {
    "recover": {
        "max_steps": "Check the rank, raise a solver's max_steps, or leave solver as None.",
        "shift_absorbed": "Use a smaller basis, or one whose functions are all centred.",
        "merged_sources": "Lower the rank, or measure a wider band with less noise.",
        "weak_source": "Lower the rank, or leave it out to have the sources counted.",
        "poor_fit": "Raise the rank or the effort, or check the basis, damped and noise_std.",
        "unexplained": "Raise the rank, or check the basis, damped and background.",
        "too_many_sources": "Raise max_rank, or narrow the dynamic range.",
        "incomplete": "Give noise_std or the rank, or check the model of the sources' shape.",
        "too_crowded": "Give noise_std, or measure a longer record or a wider band.",
    },
    "receiver": {
        "weak_source": "This user is silent, or too weak for its message to be found.",
        "ambiguous": "Give each user its own random codes.",
        "poor_fit": "Raise the ranks or the effort, or check the codes and noise_std.",
        "unexplained": "Raise the ranks, or leave them out to have the paths counted.",
        "incomplete": "Raise the effort, or give the ranks.",
    },
    "solver": {"max_steps": "Raise max_steps, check the rank, or use recover."},
    "lines": {
        "merged_sources": "Their sum still holds.",
        "weak_source": "Take more scans.",
        "unexplained": "Check that this is a pulse-and-acquire decay.",
    },
    "echoes": {
        "merged_sources": "Use a shorter pulse, or average more traces.",
        "weak_source": "Narrow the dynamic range, or average more traces.",
        "poor_fit": "Check the pulse and the noise level.",
        "unexplained": "Give the pulse, or a gate around the echoes.",
        "incomplete": "Give the pulse, or narrow the dynamic range.",
        "too_crowded": "Give the pulse, or a gate with a quiet stretch in it.",
    },
    "spots": {
        "zero_data": "Check the frame and its offset.",
        "merged_sources": "Keep the trusted spots, or switch fewer emitters on.",
        "weak_source": "Keep the trusted spots.",
        "too_many_sources": "Raise max_spots if you gave it, or switch fewer emitters on.",
        "incomplete": "Check the focus, the range of σ and the gain.",
        "too_crowded": "Switch fewer emitters on.",
        "misshapen": "Keep the trusted spots, and check the focus.",
        "ridge_or_edge": "Keep the trusted spots, or subtract the stack's median.",
    },
}


def first_fault(outcomes: Iterable[Outcome]) -> Outcome:
    """The first outcome that is not ok, or `converged` if all are."""
    return next((each for each in outcomes if not each.ok), Outcome.converged)


def explanation(outcome: Outcome, of_sources: Sequence[Outcome] = (), caller: str = "") -> str:
    """The outcome's message, the advice for it, and how many sources are doubtful.

    Args:
        outcome: that of the answer as a whole.
        of_sources: that of each source in the answer.
        caller: the key of `ADVICE` whose advice applies, if any.
    """
    sentences = [outcome.value]
    if advice := ADVICE.get(caller, {}).get(outcome.name):
        sentences.append(advice)
    if doubtful := sum(not each.ok for each in of_sources):
        verb = "is" if doubtful == 1 else "are"
        sentences.append(f"{doubtful} of {len(of_sources)} {verb} doubtful.")
    return " ".join(sentences)


def verdict_line(outcome: Outcome, of_sources: Sequence[Outcome] = (), caller: str = "") -> str:
    """The line that ends a printed answer. The arguments are those of `explanation`."""
    status = "ok" if outcome.ok else "NOT ok"
    return f"Verdict: {status} ({outcome.name}). {explanation(outcome, of_sources, caller)}"


def trusted_column(of_sources: Iterable[Outcome]) -> dict[str, list[str]]:
    """A table's column that says whether each source can be trusted, and if not, why."""
    return {"trusted": ["yes" if each.ok else f"no: {each.name}" for each in of_sources]}
