"""Tesseract's character error on scans, on their restored pages and on their ink masks.

python benchmarks/sheet_ocr.py [--language frk] FRONT BACK [FRONT BACK ...]

Each scan needs its transcription beside it, with the suffix .txt. White space is ignored, and all
dashes count as one, since transcribers and Tesseract write a hyphen differently.
"""

import argparse
import os
import re
import subprocess
import warnings
from pathlib import Path

import cv2
import numpy as np
import pandas as pd
from rapidfuzz.distance import Levenshtein

from unbleed import restore


def comparable(text: str) -> str:
    return re.sub("[\u2e17\u2013\u2014=]", "-", "".join(text.split()))


def read_text(image: np.ndarray, language: str) -> str:
    levels = np.rint(255 * image).astype(np.uint8)
    png = cv2.imencode(".png", levels[..., ::-1] if levels.ndim == 3 else levels)[1].tobytes()
    command = ["tesseract", "stdin", "stdout", "-l", language, "--psm", "4"]
    alone = os.environ | {"OMP_THREAD_LIMIT": "1"}  # its threads slow it down on few cores
    return subprocess.run(
        command, input=png, capture_output=True, check=True, env=alone
    ).stdout.decode()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scans", type=Path, nargs="+")
    parser.add_argument("--language", default="frk")
    options, rows = parser.parse_args(), {}
    warnings.simplefilter("ignore")
    for paths in zip(options.scans[::2], options.scans[1::2], strict=True):
        leaf = restore(*paths)
        for path, side in zip(paths, (leaf.front, leaf.back), strict=True):
            truth = comparable(path.with_suffix(".txt").read_text(encoding="utf-8"))
            images = {"scan": side.scan.pixels, "page": side.pixels, "mask": 1.0 - side.ink}
            rows[path.name] = {"characters": len(truth)} | {
                name: Levenshtein.distance(truth, comparable(read_text(image, options.language)))
                for name, image in images.items()
            }
    errors = pd.DataFrame(rows).T
    errors.loc["all"] = errors.sum()
    characters = errors.pop("characters")
    print("Character error, %\n" + (100 * errors.div(characters, axis=0)).round(2).to_string())


if __name__ == "__main__":
    main()
