"""The sheet model's chosen numbers. Those of what it plugs in are in `sheet.survey`."""

import numpy as np

CLASSES = ("paper", "pale", "ink", "paint", "soaked")
PAPER, PALE, INK, PAINT, SOAKED = range(len(CLASSES))

# Prior log odds of each class, and what is added to them where paint or a stroke's fringe is.
CLASS_ODDS = np.array([0, -2.0, -1.5, -4.0, -2.5])
COVERED_ODDS = np.array([-3.0, 0, 0, 1.0, -2.5])
# In units of beta, for an edge between two classes. Paper is paper, whatever came through it.
SOAKED_LIKE_PAPER = 0.5
# A stroke is where a side's own darkness surely passes this share of the ink's level. Its fringe
# is so many strokes wide, up to so many pixels, and gets this share of the covered odds.
SURE_INK, FRINGE, WIDEST_FRINGE, FRINGE_COVER = 0.6, 0.5, 2, 0.6
# So is what has more detail, at a scale in strokes, than so many ghosts and so many grains.
DETAIL, SHARPEST_GHOST, CLEAR_DETAIL = 0.25, 1.6, 3.0
BARE = 0.15  # a pixel that is less covered than this is bare

# Means and standard deviations of marks, as shares of the ink's level.
INK_SPREAD = 0.3
INK_HUE_SPREAD = 0.08
PAINT_MEAN, PAINT_SPREAD, PAINT_HUE_SPREAD = 0.55, 0.35, 0.3
PALE_HUE_SPREAD = 0.3  # of the pale level
FULL_INK = 1.5  # a stroke this dark is never thought faded, however black the rest
PALEST_INK = 0.3  # or a blank page would take its grain for ink
# A side has only faint writing if its marks are paler than that, or than so many of its ghosts.
# They must be so dark, and cover this share of the paper that is clear of the ghost.
LIKE_GHOST, FAINTEST_WRITING, LEAST_WRITING = 1.5, 0.08, 0.005
DARKEST_FAINT = 0.6  # darker writing is told from a ghost however strong, which needs its scatter
CLEAR_OF_GHOST, CLEAR_OF_GRAIN = 0.25, 6.0  # what is slight, in the darkest ghosts and in grains

# On soaked paper the ghost is this share short of what is expected, give or take the second
# share and that many scatters. So a mark may cast no ghost, on a leaf whose other ghosts are even.
SOAKED_SHORTFALL, SOAKED_SPREAD, SOAKED_SCATTERS = 0.5, 0.4, 3.0

# Ink soaks through unevenly, but light passes evenly. So a ghost that is wider than so many strokes
# loses this share of its scatter, and a pale mark that lies under it can still be told.
WIDE_GHOST, EVEN_SHARE = 4.0, 0.7

CONFINED = 0.5  # the share of a local excess of strength that shows on bare paper alone
# A ghost that is missing from the bare paper within so many strokes is missing from a mark too.
# Paper may be half a grain lighter than expected by chance, and a mark two and a half.
MISSING_REACH, PAPER_SLACK, MARK_SLACK = 1.5, 0.5, 2.5
UNTOLD = 0.1  # the weight of a covered pixel there, which counts as showing its ghost

FINEST_GRAIN = 0.002  # flawless white would otherwise have no noise
LEAST_HUE_GRAIN = 0.3  # of the grey grain: JPEG smooths colour, which is then no surer for it
LEAST_SCATTER = 1e-4
WIDEST_SCATTER = 0.7  # of the strength; any wider, and it would take a picture's texture for ghost
WARY_SCATTER = 0.1  # the same, where faint writing or a missing back's ghost would pass for scatter
ROUGHNESS = 0.03  # the grain that a dark ground adds, for each unit of its darkness
CLIPPED_SHARE = 0.5  # a pixel clipped at black lost anything from none to all of an additive ghost
THROUGH_SPREAD = 0.1  # of a mark that goes through the leaf, about its surveyed depth

FIELDS = ("tone", "strength")
TONE, STRENGTH = range(2)
LEVELS = ("letter", "word", "line")
LEVEL_RATIO = 4  # each level's knots are this many times farther apart than the last's
SPAN = LEVEL_RATIO ** (len(LEVELS) - 1)  # cells between two knots of the widest level
CELLS = np.array([8, 12, 16, 24])  # pixels between the finest knots
CELL_IN_STROKES = 1.6
FIELD_MEAN_SD = 1.0
# Prior standard deviations of each level's knots, as shares of the grain and of the strength.
# The ground is surveyed well, and a looser tone would keep part of the ghost. Behind a picture it
# would trade with the strength, and leave the paper glowing.
FIELD_SHARES = np.array([[0.1, 0.02, 0.03], [0.025, 0.15, 0.3]])
FIELD_RANGE = (0.1, 3.0)  # how far from those shares the strength's may be fitted
WARY_FIELD = 1 / 3  # times those shares, where the strength would grow to explain faint writing

# The finest detail of the scatter can't be told from the paper's grain, so it stays on the page.
GRAIN_WIDTH, GRAIN_DEPTH = 0.15, 1.2  # in cells, and in standard deviations of the grain

# A mark is ink where its contrast passes `edge` of the greatest of these: that of the darkest mark
# within a stroke, a share of the darkest within a letter, and a share of the ink's.
OF_LETTER, OF_INK = 0.75, 0.65
HAIRLINE, STROKE_REACH, LETTER_REACH = 0.5, 0.4, 1.5  # in strokes
PALEST_LETTER = 1.35  # times `edge` of the ink's contrast, or none of the letter is ink
PALEST_SOLID = 0.8  # a wash that is paler than this is a tint, and no ink
PALEST_MARK = 3.0  # in units of the grain
SHORTEST_PALE_MARK = 2.0  # in strokes

# Standard deviations of the blurs of which a ghost's is a mixture, in pixels at a cell of 8.
BLUR_WIDTHS = (0.0, 0.7, 1.1, 1.7, 2.6, 4.5)
HAZE_WIDTHS = (1.2,)  # of its far tail, in strokes
# A ghost's response to the marks behind is a mixture of curves (saturation, toe): in proportion to
# their density or to the light that they stop, and with or without pale marks. See `ghost.curve`.
RESPONSES = ((0.0, 0.0), (1.0, 0.0), (0.0, 0.35), (1.0, 0.35), (3.0, 0.15))
MARK_UNIT = 1e-4  # of darkness: a page's marks are kept in 16 bits
