"""Figures of merit for a restored side. They use nothing of unbleed's alignment or model.

Images are float32 (y, x, channel) in 8-bit levels.
"""

from pathlib import Path

import cv2
import numpy as np

from unbleed import read_scan
from unbleed.analysis.metrics import f_measure, psnr

EDGE, TILE, REACH = 1200, 96, 220  # the ghost is probed at this longer edge, in these tiles
BLOCK = 16  # pixels a side, over which damage is measured
GHOSTED = 2  # levels by which a pixel must be darkened to count in the coverage


def smooth(image: np.ndarray, sigma: float) -> np.ndarray:
    return cv2.GaussianBlur(image, (0, 0), sigma)


def near(mask: np.ndarray, size: int) -> np.ndarray:
    return cv2.dilate(mask.view(np.uint8), np.ones((size, size), np.uint8)).view(bool)


def darkness_and_ink(grey: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    closed = cv2.morphologyEx(smooth(grey, 1), cv2.MORPH_CLOSE, np.ones((21, 21), np.uint8))
    darkness = np.clip(1 - grey / (1 + smooth(closed, 6)), 0, 1)
    otsu = cv2.threshold((255 * darkness).astype(np.uint8), 0, 1, cv2.THRESH_OTSU)[0]
    return darkness, 255 * darkness > otsu


def against_truth(
    page: np.ndarray, scan: np.ndarray, clean: np.ndarray, faint: np.ndarray | None
) -> dict[str, float]:
    page, scan, clean = (image.astype(np.float32) for image in (page, scan, clean))
    before, after = (
        np.sqrt(cv2.blur(((x - clean) ** 2).mean(2), (BLOCK, BLOCK)).clip(0)) for x in (scan, page)
    )
    figures = {"PSNR gain": psnr(page, clean) - psnr(scan, clean)}
    figures["damage"] = max(float((after - before).max()), 0)
    if faint is not None and faint.any():
        ring = near(faint, 9) ^ near(faint, 3)
        kept, true = (x[ring].mean() - x[faint].mean() for x in (page, clean))
        figures["faint kept"] = kept / true
    return figures


class GhostProbe:
    """The tiles of a scan in which the other side's ink is found by plain correlation."""

    def __init__(self, scan: np.ndarray, other: np.ndarray) -> None:
        self.factor = min(EDGE / max(scan.shape), 1)
        self.scan = self._grey(scan)
        darkness, ink = darkness_and_ink(self.scan)
        behind, ink_behind = darkness_and_ink(self._grey(other[:, ::-1]))
        bare, source = ~near(ink, 5), smooth(behind * ink_behind, 1)
        clear = ~near(ink_behind, 13)
        self.tiles = []
        for corners in self._matches(darkness, bare.astype(np.float32), source):
            here, there = (np.s_[y : y + TILE, x : x + TILE] for x, y in corners)
            if np.count_nonzero(bare[here]) >= 500:
                pattern = (source[there] - source[there][bare[here]].mean()) * bare[here]
                self.tiles.append((here, pattern.astype(float), clear[there]))

    def _grey(self, image: np.ndarray) -> np.ndarray:
        factors = {"fx": self.factor, "fy": self.factor}
        return cv2.resize(image.mean(2), None, interpolation=cv2.INTER_AREA, **factors)

    @staticmethod
    def _matches(darkness: np.ndarray, bare: np.ndarray, source: np.ndarray) -> np.ndarray:
        ghost = bare * (darkness - smooth(darkness * bare, 8) / (smooth(bare, 8) + 1e-3))
        canvas = np.pad(source - smooth(source, 8), (REACH, REACH + TILE))
        limit, found = np.subtract(source.shape[::-1], TILE), []
        for row, column in np.ndindex(
            *((size - TILE - 1) // (TILE // 2) + 1 for size in bare.shape)
        ):
            x, y = column * TILE // 2, row * TILE // 2
            area = canvas[y:, x:][: TILE + 2 * REACH, : TILE + 2 * REACH]
            if min(area.shape) > TILE:
                surface = cv2.matchTemplate(area, ghost[y:, x:][:TILE, :TILE], cv2.TM_CCORR)
                best = np.add(cv2.minMaxLoc(surface)[3], (x - REACH, y - REACH))
                if surface.max() > 5 * surface.std() and (best == best.clip(0, limit)).all():
                    found.append([(x, y), best])
        pairs = np.array(found, int).reshape(-1, 2, 2)
        if len(pairs) < 8:
            return pairs[:0]
        points = pairs.swapaxes(0, 1).astype(np.float32).copy()
        inliers = cv2.estimateAffine2D(*points, ransacReprojThreshold=5, maxIters=20_000)[1]
        return pairs[inliers.ravel() > 0] if inliers.sum() >= 8 else pairs[:0]

    def __call__(self, restored: np.ndarray) -> dict[str, float]:
        if not self.tiles:
            return {}
        grey = self._grey(restored)
        left, had = (
            sum(abs((pattern * image[tile]).sum()) for tile, pattern, _ in self.tiles)
            for image in (grey, self.scan)
        )
        change = np.concatenate([(grey - self.scan)[tile][clear] for tile, _, clear in self.tiles])
        return {"ghost left": left / had, "harm": float(np.sqrt(np.mean(change**2)))}


class Judge:
    """Scores one side against whatever truth its folder holds."""

    def __init__(self, folder: Path, side: str, other: str) -> None:
        def read(stem: str) -> np.ndarray | None:
            path = next(folder.glob(f"{stem}.*"), None)
            return read_scan(path).pixels * 255 if path else None

        self.scan, self.clean = read(side), read(f"{side}_clean")
        masks = read(f"{side}_ink"), read(f"{side}_faint")
        self.ink, self.faint = (None if mask is None else mask[..., 0] < 128 for mask in masks)
        self.probe = GhostProbe(self.scan, read(other)) if self.clean is None else None

    def __call__(
        self, pixels: np.ndarray | None, ink: np.ndarray, sd: np.ndarray | None = None
    ) -> dict[str, float]:
        figures = {} if self.ink is None else {"ink F": f_measure(ink, self.ink)}
        if pixels is None:
            return figures
        page = np.rint(pixels.clip(0, 1) * 255).astype(np.float32)
        if self.probe:
            return figures | self.probe(page) | {"glow": self._glow(page)}
        figures |= against_truth(page, self.scan, self.clean, self.faint)
        if sd is not None and (ghosted := (self.clean - self.scan).mean(2) > GHOSTED).any():
            inside = np.abs(255 * pixels.mean(2) - self.clean.mean(2)) < 1.645 * 255 * sd
            figures["coverage"] = 100 * inside[ghosted].mean()
        return figures

    def _glow(self, page: np.ndarray) -> float:
        """How far any spot now stands above the brightest paper of the scan near it."""
        was, now = (cv2.blur(image.mean(2), (7, 7)) for image in (self.scan, page))
        window = np.ones((max(was.shape) // 8,) * 2, np.uint8)
        return max(float((now - cv2.dilate(was, window)).max()), 0)
