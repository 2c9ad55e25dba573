"""What the Potts coupling does to dots and hairlines, against what it does for text."""

import warnings

import numpy as np
import pandas as pd

import unbleed
from unbleed.models import simulate

BETAS = (0.5, 1.0, 1.5, 2.0, 2.5, 3.5)


def page(snr: float, spread: float) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """The paper's experiment, with marks one pixel wide added on the front's bare paper."""
    truth = simulate(snr=snr, spread=spread, shape=(400, 500))
    y, x = np.indices(truth.labels.shape[1:])
    marks = {
        "dots": (y % 6 == 0) & (x % 6 == 0) & (x < 160),
        "hairlines": (y % 12 == 0) & (x > 170) & (x < 330),
        "diagonals": ((y + x) % 12 == 0) & (x > 340),
    }
    marks = {name: mark & (truth.labels[0] == 0) for name, mark in marks.items()}
    added = np.any(list(marks.values()), axis=0)
    darkening = np.diff(truth.parameters["class_mean"][0], axis=0)[0]
    mixed = truth.parameters["mixing"][:, :, 0].T * darkening
    labels = truth.labels | np.array([added, 0 * added])
    return truth.x + added[..., None] * mixed[:, None, None], labels, marks


def main() -> None:
    warnings.simplefilter("ignore", unbleed.UnbleedWarning)  # one chain is never assessed
    for snr, spread in ((10, 0.08), (5, 0.12)):
        (x, labels, marks), rows = page(snr, spread), {}
        for beta in BETAS:
            options = {"chains": 1, "draws": 100, "progress": False}
            found = unbleed.separate(x, unbleed.ModelSpec(beta=beta), **options).labels.values
            rows[beta] = {f"{k} kept %": 100 * found[0][mark].mean() for k, mark in marks.items()}
            rows[beta]["text wrong %"] = 100 * np.mean(found[1] != labels[1])
        print(f"\nSNR {snr} dB\n{pd.DataFrame(rows).T.rename_axis('beta').round(3)}")


if __name__ == "__main__":
    main()
