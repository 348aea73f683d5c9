"""The spots of a frame, as one compiled program: propose, fit and prune by the counting rule."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._core.chance import DEFAULT_RANGE_DB
from ..._core.compilation import program
from ..._core.linalg import einsum
from ..._core.results import Result
from ..._core.transforms import select, zeros_from
from ..._sources.detector import rule
from ..._sources.verdict.rules import conclude, source_cases
from .filtering import correlate, dilated, shifted
from .fit import (
    Frame,
    Linearised,
    Scene,
    each,
    improve,
    jacobian,
    linearise,
    pixel_of,
    small_inverse,
    window,
)
from .looks import Looks, looks_of

# Noise gives a false spot in one frame of 50, which costs less than the dim spots that a stricter
# rate would lose. Beside a clear spot there are few places to try, and a lower χ² has one
# tried. Wald's statistic overrates a spot between two others, so outside a crowd it needs more to
# stay.
FALSE_ALARM, SPLIT_TRIED, SPLIT_KEPT = 0.02, 8.0, 16.0
# A free place and width, and the skew of Poisson noise, make so many independent trials a pixel.
TRIALS_PER_PIXEL = 3
# Each spot is weighed together with this many neighbours.
NEIGHBOURS = 3
# A fit ends when no spot gains this much χ² in a step, or after so many: roughly, and at last.
ROUGH, CLOSE = (3.0, 4), (0.2, 8)
MOST_GROWTH, MOST_TURNS = 12, 40
# A pixel is hot if it stands this many standard deviations above what its neighbours allow. No
# spot of σ ≥ 0.6 px is 4 times as bright in one pixel as on average in the four beside it.
HOT, SHARPEST = 5.0, 4.0


class Filters(NamedTuple):
    parameters: Float[Array, "shapes q"]
    terms: Float[Array, "shapes terms 2 side"]  # of each image, as columns and rows
    squares: Float[Array, "shapes terms 2 side"]  # of its square


class Assessed(NamedTuple):
    """A row a slot."""

    variance: Float[Array, "slots m"]
    energy: Float[Array, " slots"]
    margin: Float[Array, " slots"]
    neighbours: Int[Array, "slots k"]  # −1 for none
    distance: Float[Array, " slots"]  # to the nearest, in widths
    width: Float[Array, " slots"]
    told_apart: Bool[Array, " slots"]


class Located(NamedTuple):
    """On the device, or copied to the host."""

    spots: Float[Any, "slots m"]
    size: Int[Any, ""]  # the number of spots
    variance: Float[Any, "slots m"]
    distance: Float[Any, " slots"]
    looks: Looks
    results: Result
    result: Result
    background: Float[Any, "rows columns"]
    light: Float[Any, "rows columns"]
    used: Bool[Any, "rows columns"]
    colour: Float[Any, ""]  # the matched filter's noise power, over that of white noise


def noise_threshold(pixels: int) -> float:
    """The χ² that the best of a frame's places reaches at the false-alarm rate."""
    from scipy.special import ndtri

    return float(ndtri(FALSE_ALARM / (TRIALS_PER_PIXEL * pixels)) ** 2)


def _begin(frame: Frame) -> tuple[Frame, Array]:
    """The frame less its hot and dead pixels, and a background that passes under the spots."""
    values, usable = frame.values, frame.usable > 0

    def lower(_: int, background: Array) -> Array:
        ceiling = background + 1.5 * jnp.sqrt(frame.variance(background))
        return frame.expand(
            frame.reduce(jnp.where(usable, jnp.minimum(values, ceiling), background))
        )

    mean = jnp.full_like(values, jnp.mean(values, where=usable))
    background = lax.fori_loop(
        0, 5, lower, frame.expand(frame.reduce(jnp.where(usable, values, mean)))
    )
    above = jnp.where(usable, values - background, 0)
    total, count = (
        sum(part for axis in range(2) for part in shifted(x, axis, 1)[::2])
        for x in (above, frame.usable)
    )
    beside = total / jnp.maximum(count, 1)
    noise = HOT * jnp.sqrt(frame.variance(background + jnp.maximum(above + total, 0) / 9))
    is_hot = (above - jnp.maximum(SHARPEST * beside, 0) > noise) & (above > beside)
    is_dead = (above - jnp.minimum(beside, 0) < -2 * noise) & (beside < noise)
    return frame._replace(usable=frame.usable * ~(is_hot | is_dead)), frame.reduce(background)


def _neighbours(frame: Frame, scene: Scene) -> Int[Array, "slots k"]:
    """The nearest spots within each one's window, and −1 for none."""
    side, slot = frame.shape.side, jnp.arange(len(scene.spots), dtype=jnp.int32)
    pixels = jnp.where((slot < scene.size)[:, None], pixel_of(scene.spots), frame.values.shape[0])
    owner = jnp.full(frame.values.shape, -1, jnp.int32).at[tuple(pixels.T)].max(slot, mode="drop")
    along = np.arange(side) - side // 2
    nearness = np.argsort(np.argsort(np.add.outer(along**2, along**2).ravel())).astype(np.int32)

    def nearest(own: Array, spot: Array) -> Array:
        others = window(frame, owner, spot).reshape(-1)
        order, chosen = jnp.where((others >= 0) & (others != own), nearness, side**2), []
        for _ in range(NEIGHBOURS):
            is_next = (order == order.min()) & (order < side**2)
            chosen.append(jnp.where(is_next, others, -1).max())
            order = jnp.where(is_next, side**2, order)
        return jnp.stack(chosen)

    return each(scene.size, nearest, slot, scene.spots)


def _joint_covariance(
    frame: Frame, scene: Scene, at: Linearised, members: Array
) -> Float[Array, "2m 2m"]:
    """Of a spot and its nearest neighbour, when all its neighbours are fitted with it."""
    spot, side, m, present = (
        scene.spots[members[0]],
        frame.shape.side,
        scene.spots.shape[1],
        members >= 0,
    )

    def in_window(member: Array) -> Array:
        rows = jacobian(frame, scene.spots[member], at.tables[member])
        shift = pixel_of(spot) - pixel_of(scene.spots[member])
        down, across = (np.arange(side)[:, None] + x == np.arange(side) for x in shift)
        return einsum("ia,mab,jb->mij", down.astype(rows.dtype), rows, across.astype(rows.dtype))

    rows = (jax.vmap(in_window)(members) * present[:, None, None, None]).reshape(-1, side**2)
    fisher = einsum("ia,ja->ij", rows * window(frame, at.weights, spot).reshape(-1), rows)
    # Each neighbour also has the information from pixels outside this window.
    is_own = np.eye(len(members), dtype=bool)[:, None, :, None]
    blocks = jnp.where(present[:, None, None], at.blocks[members], np.eye(m, dtype=np.float32))
    fisher = jnp.where(is_own, blocks[:, :, None], fisher.reshape(len(members), m, -1, m))
    return small_inverse(fisher.reshape(len(rows), -1))[: 2 * m, : 2 * m]


def _assess(frame: Frame, scene: Scene, at: Linearised, threshold: float) -> Assessed:
    spots, (slots, m) = scene.spots, scene.spots.shape
    slot, neighbours = jnp.arange(slots, dtype=jnp.int32), _neighbours(frame, scene)
    energies = spots[:, 0] ** 2 * at.blocks[:, 0, 0]
    least = rule.range_floor(energies, jnp.inf, DEFAULT_RANGE_DB)
    # Only the spots that have neighbours need to be weighed with them.
    is_joined = (slot < scene.size) & (neighbours[:, 0] >= 0)
    groups = jnp.concatenate([slot[:, None], neighbours], 1)[jnp.nonzero(is_joined, size=slots)[0]]
    joint = each(
        is_joined.sum(dtype=jnp.int32),
        functools.partial(_joint_covariance, frame, scene, at),
        groups,
    )
    row_of = jnp.cumsum(is_joined, dtype=jnp.int32) - 1

    def assess(own: Array, spot: Array, neighbours: Array) -> Assessed:
        present, both = neighbours >= 0, joint[row_of[own]]
        inverse = small_inverse(jnp.where(present[0], both[:m, :m], at.blocks[own]))
        variance = jnp.diagonal(jnp.where(present[0], both[:m, :m], inverse))
        worth = jnp.where(present[0], spot[0] ** 2 * inverse[0, 0], energies[own])
        image = jnp.abs(frame.shape.jets(at.tables[own])[0])
        width, gaps = (
            image.sum() / jnp.sqrt(2 * (image**2).sum()),
            spots[neighbours, 1:3] - spot[1:3],
        )
        distance = jnp.where(present, jnp.sqrt((gaps**2).sum(1)) / width, jnp.inf)
        stronger = jnp.where(
            present & (energies[neighbours] > energies[own]), energies[neighbours], 0
        )
        possible = frame.shape_error**2 * stronger[None]
        allowance = rule.misfit_allowance(distance[None], 1.0, possible, possible)[0]
        is_companion = ((distance < 1) & (energies[neighbours] > 2 * threshold)).any()
        bar = jnp.where(is_companion, jnp.where(present.all(), SPLIT_TRIED, SPLIT_KEPT), threshold)
        margin = rule.margin(worth, energies[own], bar, allowance, least) - 1e-7 * own
        gap_variance = (variance + jnp.diagonal(both)[m:] - 2 * jnp.diagonal(both, m))[1:3]
        told_apart = (gaps[0] ** 2 > 4 * gap_variance).any()
        return Assessed(variance, energies[own], margin, neighbours, distance[0], width, told_apart)

    return each(scene.size, assess, slot, spots, neighbours)


class _Peaks(NamedTuple):
    energy: Float[Array, "a b"]  # 0 except at peaks
    photons: Float[Array, "a b"]
    member: Int[Array, "a b"]
    allowance: Float[Array, "a b"]
    colour: Float[Array, ""]


def _scan(frame: Frame, at: Linearised, filters: Filters) -> _Peaks:
    def match(best: Any, k: Array) -> tuple[Any, None]:
        pull = correlate(at.residual * at.weights, filters.terms[k])
        gain = jnp.maximum(correlate(at.weights, filters.squares[k]), 1e-6 * at.weights.max())
        score = pull * lax.rsqrt(gain)
        return select(score > best[0], (score, gain, k), best), None

    blank = jnp.zeros_like(at.weights)
    start, members = (blank - jnp.inf, blank, blank.astype(jnp.int32)), len(filters.terms)
    score, gain, member = lax.scan(match, start, jnp.arange(members, dtype=jnp.int32))[0]
    margin = frame.margin - 1
    score = jnp.pad(score[margin:-margin, margin:-margin], margin)
    highest = dilated(score, frame.shape.reach)
    # Spots only add light, so the negative outputs are the noise's alone.
    is_noise = (score < 0) & (score > -5) & (frame.usable > 0)
    colour = jnp.where(is_noise, score**2, 0).sum() / jnp.maximum(
        is_noise.sum(dtype=score.dtype), 1
    )
    # The energy of a spot whose peak is this share of the light that is fitted here.
    peak = einsum("kta,ktb->kab", filters.terms[:, :, 0], filters.terms[:, :, 1]).max((1, 2)).mean()
    allowance = (frame.shape_error * at.light / peak) ** 2 * gain
    energy = jnp.where((score >= highest) & (score > 0), score**2, 0)
    return _Peaks(energy, score * lax.rsqrt(gain), member, allowance, colour)


def _edited(scene: Scene, kept: Array, is_new: Array, peaks: _Peaks, filters: Filters) -> Scene:
    """The spots that are kept, at the front, and then one at each new peak."""
    slot, count = jnp.arange(len(kept), dtype=jnp.int32), kept.sum(dtype=jnp.int32)
    ends = jnp.cumsum(is_new.sum(1, dtype=jnp.int32), dtype=jnp.int32)

    def new_spot(number: Array) -> Array:
        row = jnp.minimum((ends <= number).sum(dtype=jnp.int32), len(ends) - 1)
        in_row = jnp.cumsum(is_new[row], dtype=jnp.int32)
        column = (in_row <= number - ends[row] + in_row[-1]).sum(dtype=jnp.int32)
        place = jnp.stack([peaks.photons[row, column], row, column])
        return jnp.concatenate([place, filters.parameters[peaks.member[row, column]]])

    total = jnp.minimum(count + ends[-1], len(kept))
    new = jnp.roll(each(total - count, new_spot, slot), count, 0)
    old = scene.spots[jnp.nonzero(kept, size=len(kept))[0]]
    spots = jnp.where((slot < count)[:, None], old, new)
    return scene._replace(spots=jnp.where((slot < total)[:, None], spots, spots[0]), size=total)


def _merged(spots: Array, dropped: Array, assessed: Assessed) -> Array:
    """A spot that is dropped leaves its light to a neighbour that it overlaps."""
    heir = jnp.where(dropped & (assessed.distance < 0.7), assessed.neighbours[:, 0], len(spots))
    giver = (
        jnp.full(len(spots), -1, jnp.int32)
        .at[heir]
        .max(jnp.arange(len(spots), dtype=jnp.int32), mode="drop")
    )
    gift = jnp.where(giver >= 0, spots[giver, 0], 0)[:, None]
    places = spots[:, 1:3] + (spots[giver, 1:3] - spots[:, 1:3]) * gift / (
        gift + spots[:, :1] + 1e-20
    )
    return jnp.concatenate([spots[:, :1] + gift, places, spots[:, 3:]], 1)


class _State(NamedTuple):
    scene: Scene
    turns: Int[Array, ""]
    best: Int[Array, ""]  # the most spots that have counted
    growing: Bool[Array, ""]
    done: Bool[Array, ""]
    glows: Int[Array, ""]  # those that were dropped; negative once growth has begun again
    assessed: Assessed
    light: Float[Array, "a b"]
    left_out: Float[Array, ""]
    colour: Float[Array, ""]


@program(0, scatters=True)
def locate(slots: int, frame: Frame, filters: Filters, most: ArrayLike) -> Located:
    """`frame`'s images come without their margin. At most `most` spots are kept."""
    margin, threshold = frame.margin, noise_threshold(math.prod(frame.values.shape))
    padded = (jnp.pad(x, margin) if jnp.ndim(x) else x for x in frame[1:4])
    frame, background = _begin(Frame._make((frame.shape, *padded, *frame[4:])))
    slot = jnp.arange(slots)

    def fitted(scene: Scene, effort: tuple[ArrayLike, ArrayLike]) -> tuple[Scene, Linearised]:
        def step(carry: tuple) -> tuple:
            steps, scene, _, gain, _ = carry
            at, goes_on = linearise(frame, scene), (gain > effort[0]) & (steps < effort[1])
            scene, gain = lax.cond(
                goes_on, lambda: improve(frame, scene, at), lambda: (scene, gain)
            )
            return steps + 1, scene, at, gain, goes_on

        blank = zeros_from(linearise, frame, scene)
        start = jnp.int32(0), scene, blank, jnp.float32(jnp.inf), jnp.array(True)
        return lax.while_loop(lambda carry: carry[4], step, start)[1:3]

    def turn(state: _State) -> _State:
        effort = select(state.growing, ROUGH, CLOSE)
        scene, at = fitted(state.scene, (effort[0], effort[1] * (state.turns > 0)))
        assessed, peaks = _assess(frame, scene, at, threshold), _scan(frame, at, filters)
        active = slot < scene.size
        # A glow that is wider than the family allows is background.
        is_glow = (scene.spots[:, 3:] >= frame.shape.high).all(1) & (frame.shape.reach == 1)
        merit = jnp.where(active, jnp.where(is_glow & ~state.growing, 0, assessed.margin), jnp.inf)
        around = jnp.where(assessed.neighbours >= 0, merit[assessed.neighbours], jnp.inf)
        dropped, passing = rule.doomed(merit, around), (active & (merit >= 1)).sum(dtype=jnp.int32)

        is_lit = peaks.allowance > frame.shape_error**2 * SPLIT_TRIED
        bar = jnp.where(is_lit, SPLIT_TRIED, 0.8 * threshold)
        is_new = peaks.energy > jnp.maximum(bar, rule.PEAK_SHARE * peaks.allowance)
        # Two spots that were first fitted as one leave a peak on each side, and need one more only.
        rival = lax.cond(
            state.turns == 1,
            lambda: dilated(jnp.where(is_lit, peaks.energy, 0), frame.shape.side // 2 + 1),
            lambda: peaks.energy,
        )
        is_new &= ~is_lit | (peaks.energy >= rival)
        growing = state.growing & (passing > 1.01 * state.best) & (state.turns < MOST_GROWTH)
        growing &= is_new.any()
        is_clear = peaks.energy > jnp.maximum(threshold, peaks.allowance / rule.PEAK_SHARE)
        done = ~state.growing & ~dropped.any() | (state.turns == MOST_TURNS)
        # A glow may have swallowed a spot, which shows once the background has taken its place.
        glows = state.glows + (dropped & is_glow & (state.glows >= 0)).sum(dtype=jnp.int32)
        again = done & (glows > 0) & is_clear.any() & (state.turns < MOST_TURNS // 2)
        growing, done, glows = growing | again, done & ~again, jnp.where(again, -1, glows)
        merged = scene._replace(spots=_merged(scene.spots, dropped & ~is_glow, assessed))
        edited = _edited(merged, active & ~dropped, is_new & growing, peaks, filters)
        left_out = jnp.where(is_clear, peaks.energy, 0).max()
        following = select(done, scene, edited), state.turns + 1, passing, growing, done, glows
        return _State(*following, assessed, at.light, left_out, peaks.colour)

    spots = jnp.tile(
        jnp.concatenate([np.array([0, margin, margin], np.float32), frame.typical]), (slots, 1)
    )
    scene, zero = Scene(spots, jnp.int32(0), background), jnp.float32(0)
    blank = zeros_from(lambda: _assess(frame, scene, linearise(frame, scene), threshold))
    flags = jnp.int32(0), jnp.int32(-1), jnp.array(True), jnp.array(False), jnp.int32(0)
    state = _State(scene, *flags, blank, 0 * frame.values, zero, zero)
    state = lax.while_loop(lambda state: ~state.done, turn, state)

    scene, assessed, inside = state.scene, state.assessed, (slice(margin, -margin),) * 2
    ends = np.array(frame.values.shape) - margin - 0.5
    is_shown = ((scene.spots[:, 1:3] >= margin - 0.5) & (scene.spots[:, 1:3] <= ends)).all(1)
    active = slot < scene.size
    pinned = (assessed.variance[:, 1:3] < (assessed.width[:, None] / 2) ** 2).all(1)
    cases = source_cases(
        ~(assessed.energy > threshold),
        assessed.neighbours[:, 0],
        assessed.distance,
        assessed.told_apart,
        pinned,
    )
    of_count = [
        (((active & is_shown).sum() > most) | (state.best > 0.8 * slots), Result.too_many_sources),
        (~rule.is_complete(state.left_out, assessed.energy, active), Result.incomplete),
        (rule.is_too_crowded(assessed.distance, active), Result.too_crowded),
    ]
    looks = looks_of(frame, scene, state.light, assessed.width)
    cases = [
        (state.turns > MOST_TURNS, Result.max_steps),
        (~looks.falls & (assessed.energy > threshold), Result.ridge_or_edge),
        (~looks.fits(frame.shape_error), Result.misshapen),
        *cases,
    ]
    result, results = conclude(cases, of_count, active & is_shown)
    return Located(
        scene.spots.at[:, 1:3].add(-margin),
        scene.size,
        assessed.variance,
        assessed.distance,
        looks,
        results,
        result,
        frame.expand(scene.background)[inside],
        state.light[inside],
        frame.usable[inside] > 0,
        state.colour,
    )
