"""Time whole commands beside those of an earlier revision, in one run, and compare their maps.

Usage: python scripts/compare_speed.py REVISION [WORK]...
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import nibabel as nib
import numpy as np
import pandas as pd

from tvpatlak.frames import Frames
from tvpatlak.io.image import open_image
from tvpatlak.simulation import head
from tvpatlak.simulation.protocol import DATA, PAPER, PLASMA

ROOT = Path(__file__).resolve().parents[1]
FIT = "--blood blood.csv --out {out}"
WORK = {  # the command, and the number of runs of which the best counts
    "help": ("--help", 5),
    "mistyped": ("fit --psf-fwmh 5", 5),
    "plain": (f"fit brain.nii.gz {FIT} --no-report", 3),
    "report": (f"fit brain.nii.gz {FIT}", 3),
    "psf": (f"fit brain.nii.gz {FIT} --psf-fwhm 5 --no-report", 3),
    "tv": (f"fit brain.nii.gz {FIT} --method tv --t-star auto --motion check", 3),
    "all": (f"fit brain.nii.gz {FIT} --psf-fwhm 5 --bootstrap 20 --no-report", 3),
    "large": (f"fit large.nii.gz {FIT} --no-report", 2),
}


def save(path: Path, series: np.ndarray, voxel: float, frames: Frames) -> None:
    nib.Nifti1Image(series, np.diag([voxel, voxel, voxel, 1])).to_filename(path)
    fields = {"FrameTimesStart": (60 * frames.start).tolist(), "FrameDuration": (60 * frames.duration).tolist()}
    fields |= {"Units": "kBq/mL", "ImageDecayCorrected": True}
    path.with_name(path.name.replace(".nii.gz", ".json")).write_text(json.dumps(fields))


def save_large(path: Path) -> None:
    """256×256×207×30, with noise in the head."""
    anatomy = open_image(DATA / "icbm152_dseg.nii.gz").volume(np.int32)
    labels = np.pad(anatomy, [(0, side - own) for side, own in zip((256, 256, 207), anatomy.shape, strict=True)])
    durations = np.array([15] * 12 + [30] * 2 + [60] * 6 + [300] * 10) / 60
    frames = Frames(np.cumsum(durations) - durations, durations)
    series = np.zeros((*labels.shape, len(frames)), dtype=np.float32, order="F")
    rng, inside = np.random.default_rng(0), labels > 0
    for index, values in enumerate(PAPER.region_curves(frames, True)):
        clean = values[labels[inside]]
        series[..., index][inside] = rng.normal(clean, 0.3 * np.sqrt(clean))
    save(path, series, 1.0, frames)


def seconds(source: Path, command: str, folder: Path) -> float:
    start = perf_counter()
    words = [sys.executable, "-m", "tvpatlak", *command.split()]
    done = subprocess.run(words, cwd=folder, env=os.environ | {"PYTHONPATH": str(source)}, capture_output=True)
    if done.returncode != (2 if command == WORK["mistyped"][0] else 0):
        sys.exit(done.stderr.decode())
    return perf_counter() - start


def compare(name: str, sources: dict[str, Path], folder: Path) -> str:
    command, runs = WORK[name]
    times: dict[str, list[float]] = {side: [] for side in sources}
    for _ in range(runs):
        for side, source in sources.items():
            times[side].append(seconds(source, command.format(out=f"{side}_{name}"), folder))
    then, now = min(times["then"]), min(times["now"])
    line = f"{name}: {then:.2f} s then, {now:.2f} s now, {then / now:.2f}× as fast"
    for measure in ("Ki", "KiSD"):
        if maps := [nib.load(path).get_fdata() for path in folder.glob(f"*_{name}/*meas-{measure}_mimap.nii.gz")]:
            difference = np.linalg.norm(maps[0] - maps[1]) / np.linalg.norm(maps[0])
            line += f"; {measure} differs by {difference:.1e} of its RMS"
    return line


def main(revision: str, *names: str) -> None:
    names = names or tuple(WORK)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        sources = {"then": folder / "then", "now": ROOT}
        subprocess.run(["git", "clone", "--quiet", ROOT, sources["then"]], check=True)
        subprocess.run(["git", "checkout", "--quiet", revision], cwd=sources["then"], check=True)
        pd.DataFrame({"time (min)": PLASMA.time, "plasma (kBq/mL)": PLASMA.activity}).to_csv(folder / "blood.csv")
        save(folder / "brain.nii.gz", head.Head(0, 2.5).scan(0.1), 2.5, head.FRAMES)
        if "large" in names:
            save_large(folder / "large.nii.gz")
        for name in names:
            print(compare(name, sources, folder), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
