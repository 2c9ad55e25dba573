"""The settings of the sheet model. Importing this does not import PyMC."""

from dataclasses import dataclass

from unbleed.errors import InputError

FAMILY = "sheet"


@dataclass(frozen=True, kw_only=True)
class SheetSpec:
    """What the sheet model contains. Each switch is there so that its worth can be measured.

    Parameters
    ----------
    beta
        Potts coupling for each edge.
    edge
        The share of the ink's contrast at which a pale mark gives way to ink. Lower it for a
        bolder ink mask.
    blurred_ghost
        Estimate the ghost's width and halo; otherwise it is as sharp as the ink behind it.
    ink_response
        Estimate how the ghost grows with the density behind it; otherwise in proportion.
    varying_strength
        Let the ghost's strength vary over the page, and from stroke to stroke.
    ghost_scatter
        Let the ghost vary from pixel to pixel.
    ghost_colour
        Estimate the ghost's colour; otherwise it has that of grey marks behind.
    haze
        Also remove the ghost's far tail.
    soft_strokes
        Expect a pale fringe round each stroke.
    spare_pictures
        Estimate how much of a ghost shows on paint and pictures; otherwise all of it does.
    """

    beta: float = 0.8
    edge: float = 0.45
    blurred_ghost: bool = True
    ink_response: bool = True
    varying_strength: bool = True
    ghost_scatter: bool = True
    ghost_colour: bool = True
    haze: bool = True
    soft_strokes: bool = True
    spare_pictures: bool = True

    def __post_init__(self) -> None:
        if not 0 <= self.beta <= 4:
            raise InputError(f"beta must be from 0 to 4, not {self.beta}")
        if not 0.1 <= self.edge <= 0.9:
            raise InputError(f"edge must be from 0.1 to 0.9, not {self.edge}")
