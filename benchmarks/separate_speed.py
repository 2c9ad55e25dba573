"""Time `separate` with no options, beside a script that runs FastICA.

    python benchmarks/separate_speed.py [FIRST SECOND] [--busy]

Without a registered pair it makes one of A4. Each figure is a whole process, the best of two.
`--busy` keeps one core occupied meanwhile.
"""

import subprocess
import sys
import tempfile

from processes import python, run

MAKE = """
import sys, cv2
from unbleed.models.sheet import simulate_sheet
sheet = simulate_sheet(0, (3508, 2480), text_size=46, angle=0, scale=1, shift=(0, 0), bend=0)
cv2.imwrite(sys.argv[1], sheet.front[..., ::-1])
cv2.imwrite(sys.argv[2], sheet.back[:, ::-1, ::-1])
"""
PEER = """
import sys, cv2, numpy as np
from sklearn.decomposition import FastICA
x = np.array([cv2.imread(path) for path in sys.argv[1:]]) / 255
for channel in range(3):
    FastICA(2, random_state=0).fit_transform(x[..., channel].reshape(2, -1).T)
"""
FUNCTION = "import sys, unbleed; unbleed.separate(sys.argv[1:])"

if __name__ == "__main__":
    pair = [word for word in sys.argv[1:] if word != "--busy"]
    with tempfile.TemporaryDirectory() as folder:
        if not pair:
            run("-c", MAKE, *(pair := [f"{folder}/{name}.png" for name in "ab"]))
        programs = {
            "FastICA": ("-c", PEER, *pair),
            "unbleed.separate": ("-c", FUNCTION, *pair),
            "unbleed separate": (
                "-m",
                "unbleed",
                "separate",
                *pair,
                "-qo",
                f"{folder}/o",
                "--force",
            ),
        }
        other_job = "while True: pass" if "--busy" in sys.argv else ""
        with subprocess.Popen(python("-c", other_job)) as busy:
            try:
                for name, words in programs.items():
                    print(f"{name:18}{min(run(*words) for _ in range(2))}", flush=True)
            finally:
                busy.kill()
