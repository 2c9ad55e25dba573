"""The chosen numbers of the sheet model and its fit. docs/sheet-model.md has the equations.

Lengths are in strokes, the usual width of the leaf's own, and darkness is optical density. A pair
named as a ramp is where a weight starts to rise from 0, and where it reaches 1.
"""

from dataclasses import dataclass

type Pair = tuple[float, float]


@dataclass(slots=True)
class Tuning:
    """There is one, `TUNING`. Only benchmarks change it, to measure what each part is worth."""

    # The outline
    outline_size: int = 1200  # pixels of the copy on which it is sought
    writing_slope: float = 0.02  # the rise a pixel from which a place counts as written
    edge_step: float = 0.022  # the step in the background that scores a half as the leaf's edge
    haze_step: float = 0.1  # what is added to that beside writing
    clear_edge: float = 0.78  # no edge scores more, so that of two clear ones the inner wins
    no_edge: float = 0.6  # the score of the scan's border, which an edge must beat
    broken_edge: float = 0.18  # the share of an edge that may have no step
    cut_ghost: float = 12.0  # the cost of leaving all ghosts outside
    cut_strip: float = (
        10.0  # the gain of leaving all writing outside: without ghosts, it is a strip
    )
    widest_strip: float = 0.35  # of the scan
    least_evidence: float = 0.05  # the mean correlation of a ghost from which it counts in full
    other_paper: float = 0.05  # the difference in hue at which a match counts half as a ghost
    stray: float = 0.01  # the share of the ghosts that may lie outside for nothing
    outwards: float = 0.3  # the cost of the scan's whole width, so that the innermost edge wins
    not_paper: float = 4.0  # the same, of what is not of the paper's colour
    bend: float = 0.1  # the cost of moving an edge by a pixel

    # The grid of the fit: a scan is reduced towards so many pixels, while strokes keep so many
    usual_grid: Pair = (1.2e6, 2.2)
    large_grid: Pair = (3e6, 1.4)
    largest_grid: float = 12e6  # whatever the strokes, to bound the memory

    # The background
    widest_stroke: float = 10.0  # what is wider belongs to the background
    tone_width: float = 1.2  # over which it follows the bare paper
    tone_slack: float = 0.2  # the share of a ghost by which the paper under it is unsure
    paper_reach: float = 8.0  # under a wide ghost it is no lighter than the paper within this
    edge_shift: float = 1.2  # pixels by which its edges may be off
    blot_width: float = 2.2  # from which a mark may be a blot or a patch of paint
    spot_width: float = 1.3  # from which a pale mark is a spot
    pale: Pair = (0.3, 0.5)  # ramp: a mark's depth over the ink's, from which it is not pale
    softest_rim: Pair = (2.0, 2.6)  # ramp: its slope over its depth, from which it is paint
    likeness: Pair = (0.6, 0.8)  # ramp: crossing strokes reach a half, and a hole nearly 1
    balance: Pair = (0.33, 0.53)  # ramp: a blot's depth on its paler side, over that on the other
    dark_balance: float = 0.45  # what is added to that for a dark blot
    faintest_blot: Pair = (0.04, 0.08)  # ramp
    through_sd: float = 0.1  # over the depth of a mark that goes through the leaf
    faintest_slope: float = 0.004  # the rise a pixel under which there is no outline
    picture_slope: float = 0.016  # the rise a block from which an outline may be a picture's
    faintest_wash: float = 0.02  # the darkness from which a wide ghost hides the paper's tone
    picture_strength: Pair = (0.25, 2.5)  # the range of a picture's ghost, over the writing's
    picture_outline: Pair = (0.38, 0.48)  # ramp: the share of its outline that shows so
    most_of_leaf: Pair = (0.6, 0.75)  # ramp: the share from which a pale piece is the paper
    rule_length: float = 12.0  # from which a straight line is no part of the writing
    paint: Pair = (0.3, 0.6)  # ramp: the darkness from which a wide mark may be opaque
    panel_width: float = 5.0  # from which that is no blotch, and tells nothing of the ghost

    # The classes of pixel: paper, pale and ink
    class_odds: tuple[float, ...] = (0.0, -1.5, -1.0)
    palest_ink: float = 0.3  # what is paler may be a ghost, wherever no fit tells
    ink_prior: Pair = (0.6, 0.003)  # a level, and its weight as a share of the page: a blank one's
    ink_sd: Pair = (0.3, 0.08)  # over the ink's level: in grey, and in each hue
    hue_share: float = 0.3  # of a pale mark's or the noise's grey spread, at least, in each hue
    least_noise: float = 0.002  # flawless white would otherwise have none
    clear: float = 3.0  # standard deviations from which a darkness is no noise
    fringe_width: float = 0.5  # over which a mark fades out
    fringe_sd: float = 0.4  # over the darkness nearby that is surely the side's own
    fringe_odds: float = 2.0  # against bare paper there

    # Pale writing
    plain_ink: float = 0.9  # beside which it is pale, on a side that has none darker
    of_detail: float = 9.0  # K: its variance over that of its curvature
    ghost_detail: float = 0.26  # c over the bound: the share of a ghost's detail that may be amiss
    over_grain: float = 2.2  # the paper's, over the least between the lines
    faintest_writing: float = 0.05  # its sd
    written: Pair = (0.2, 0.3)  # ramp: the share of the paper nearby that it covers
    coherent: Pair = (0.46, 0.52)  # ramp: the coherence of its ridges
    pale_density: float = 0.07  # what it adds to the gain's λ, times the noise

    # The ghost's prior
    least_cause: Pair = (7.0, 0.45)  # in sds of the noise, and over the ghost on the same place
    blur_widths: tuple[float, ...] = (0.0, 0.18, 0.3, 0.48, 0.8, 1.4)  # the last is the haze
    colour_ridge: float = 0.01  # draws its colour towards that of the marks behind
    cell: float = 1.6  # between the strength's finest knots
    strength_sd: tuple[float, ...] = (0.15, 0.2, 0.3)  # of each level, over the mean strength
    gain_sd_on_ink: float = 0.12  # as nothing there shows how strong it is
    widest_scatter: Pair = (0.09, 0.5)  # its range; past that, a picture's texture would be ghost
    ink_over_scatter: float = 9.0  # the least

    # Its gain
    gains: tuple[float, ...] = (0.0, 0.4, 0.7, 1.0, 1.35, 1.8, 2.4, 3.2)  # those that are scored
    between_gains: float = 0.12  # the scatter that bridges the steps between them
    gain_sd: float = 0.2  # of the refinement, over the gain
    stain_sd: float = 0.1  # of the tone that it allows for
    gain_width: float = 0.75  # the sd of the window over which it is one
    gain_information: float = 3.0  # independent pixels in the square of a stroke
    marked_share: float = 0.5  # of the pixels, with any darkness up to the ink's
    hue_slack: float = 0.03  # over the darkness
    tint: float = 3.5  # the width from which darkness that is left is the side's own
    telling_ghost: float = 0.3  # over a stroke's: from which a place tells of the gain's prior
    inked: Pair = (0.45, 0.75)  # ramp: a mark's depth over the ink's, from which it can bleed
    bleeding: Pair = (0.3, 0.6)  # ramp: the share of such marks, from which the gain may pass 1
    faintest_mark: Pair = (0.02, 0.06)  # ramp: its darkness beyond the noise
    pale_reach: float = 4.0  # within which pale marks keep the gain from rising
    pale_share: Pair = (0.01, 0.04)  # ramp: of the paper there, that they cover
    dirt: Pair = (0.01, 0.1)  # the odds that a mark casts no ghost, and a pale one's besides
    speck: Pair = (0.22, 0.42)  # ramp: the extent of a cause, from a speck's to a stroke's
    dot: Pair = (0.55, 0.8)  # ramp: its ghost over a stroke's, from which it is a dot of ink
    caution: float = 0.3  # sds of the gain that are left on marks and pictures

    # Its bounds
    darkest_bleed: float = 0.9  # the ghost of a stroke, over the side's own ink
    most_added: Pair = (0.45, 0.75)  # ramp: what a gain may add to a ghost, over that ink
    bound_share: float = 0.01  # of the ghosted paper, which may have a gain past the bound
    over_gain: float = 1.3  # the bound, over the gain that the rest keeps within
    over_paper: Pair = (1.3, 0.05)  # a factor and a term, on the darkest that any paper bears
    room: Pair = (2.5, 0.4)  # sds by which a pixel, and a few, may end lighter than the background

    # The fit
    rounds: int = 4
    additive_odds: float = 0.15  # log odds an edge. Over 0, as subtracting in error greys the ink
    first_scatter: float = 0.2  # the least in the first round; it halves, and is then free
    shape_slack: float = 0.15  # the share of a ghost that its shape may miss
    other_background: float = 0.03  # a step in the background that splits a patch
    centring: float = 2.5  # the width of the local means that the strength's regression takes off
    information: float = 4.0  # independent pixels in the square of a stroke
    neighbours_ink: float = 0.8  # of the darkness that splits its ink from its paper
    darkest_set_off: float = 0.65  # of the ink that it came from
    faintest_ghost: float = 0.003  # a strength; scans with less on both sides are no leaf
    # Detail that no scan explains, over the other scan's ghost: from the first, on average, it may
    # be the true back's, and from the second, on both sides, it is taken to be.
    rival_ghost: Pair = (0.7, 1.0)
    least_unexplained: Pair = (0.9, 0.002)  # a share of the paper's grain, and a darkness
    mere_bleed: float = 0.27  # its size where no ink lies behind, over that anywhere
    sparse_detail: float = 8.5  # its 97th percentile over its median: stains and specks pass it
    faint_ghost: Pair = (0.08, 0.5)  # under this strength, that much of any detail is a rival
    mere_haze: float = 1.25  # a ghost that is blurred by more shows no letter
    sure_leaf: float = 0.8  # a confidence that facing pages with no plain rival stay under
    one_sheet: Pair = (-0.07, 0.02)  # facing pages' grains correlate within this range
    usual_set_off: float = 0.22  # a stronger ghost is taken to have come through the leaf
    same_form: float = 0.18  # the correlation of that writing on both scans, at its best shift

    # The subtraction
    grain: float = 0.6  # the blur of what a ghost is found to have beyond its expected shape
    echo_gain: float = 1.15  # over the greatest gain: a mark that this would explain may be ghost
    sure_mark: float = 3.0  # times what that leaves unexplained, from which it is no ghost
    plug_in_sd: float = 0.08  # over the ghost, besides its scatter, for all that was taken as known
    picture_sd: float = 0.15  # what is added to that for the ghost of a picture
    doubtful: Pair = (0.3, 0.7)  # ramp: the share of a ghost's cause that is no plain ink
    less_doubtful: Pair = (0.375, 0.65)  # a pale mark and a picture, than what may be ghost
    flag_level: float = 4.5  # of 255: what was taken off for it

    # The masks
    mask_blur: Pair = (42.0, 1.0)  # pixels for each unit of noise over ink, and at most
    coloured: Pair = (0.1, 0.3)  # ramp: a mark's hue beside the ink's, over its darkness
    hue_clear: float = 6.0  # sds of the hue's noise, which are first taken off
    line: Pair = (0.15, 0.3)  # ramp: its curvature over its depth, from a spot's to a stroke's
    bold_line: Pair = (0.68, 0.8)  # ramp: the coherence of a wider ridge
    of_colour: float = 3.5  # the weight of a pale, coloured line
    hand_reach: float = 13.0  # over which a paler hand has an ink level of its own
    hand_cover: Pair = (0.028, 0.04)  # ramp: the share of the paper that its strokes cover
    hand_clear: Pair = (2.0, 10.0)  # ramp: their depth in sds of the noise
    hand_noise: float = 0.006  # the least such sd
    of_letter: float = 0.8  # see `masks.ink_limit`
    of_ink: float = 0.6
    letter_clear: float = 4.0  # sds of the ghost, which are taken off a letter's darkness
    sharp_rim: float = 0.11  # the rise across the rim of a stroke; a stain's is softer
    shortest_note: float = 150.0  # square strokes of pale writing, from which a page is not blank
    most_dirt: float = 0.08  # of a blank page: dust, foxing and the book's edges

    # The model of a region
    tone_sd: tuple[float, ...] = (0.1, 0.02, 0.03)  # of each level's knots, over the noise
    told: tuple[float, ...] = (1.0, 0.3, 1.5)  # by a pixel, of the log of noise, scatter and ink


TUNING = Tuning()
