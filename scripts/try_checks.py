"""Try the checks on random sound scans and on random faulty ones.

    python scripts/try_checks.py [COUNT [SEED]]

Each scan is written as files, and fitted as a user's would be. Its input is arterial, a blood pool, or a pool with
a few samples; some are infusions, and some have a bladder that fills. A fault matters if it would move the mean Ki by
over 5% from that of the same scan without it. It is missed if it does so, and the scan is not stopped.
"""

import json
import sys
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage, signal

import tvpatlak
from tvpatlak.frames import F18_HALF_LIFE, Frames
from tvpatlak.input_function import InputFunction
from tvpatlak.io.findings import TOPICS, Consequence
from tvpatlak.kinetics import Rates

DECAY = np.log(2) / F18_HALF_LIFE
FINE = np.arange(0, 100, 1 / 60)
FRAMINGS = [  # seconds, and how many of each
    ([20, 60, 300], [6, 8, 10]),
    ([10, 30, 60, 120, 300], [12, 4, 6, 5, 8]),
    ([15, 60, 180, 600], [8, 3, 5, 7]),
    ([5, 30, 150, 300, 600], [12, 8, 2, 4, 3]),
    ([30, 60, 120], [4, 8, 25]),
    ([12, 2, 10, 30, 60, 90, 210, 300, 600, 1800], [1, 9, 3, 1, 2, 2, 1, 2, 1, 1]),  # much like the paper's
]
INPUTS = ("arterial", "pool", "pool and samples")
AXES = np.array([1.15, 0.9, 1])  # a sphere could turn unseen
POOL = (slice(0, 4), slice(0, 4), slice(0, 4))  # a corner, clear of the tissue
SCHEDULES = [  # seconds
    np.r_[0:300:2, 300:900:120, 900:5401:300],
    np.r_[0:120:10, 120, 150, 180, 240, 300, 420, 600, 900, 1200:5401:600],
    np.r_[0:120:6, 120:600:60, 600:5401:300],
]


@dataclass
class Trial:
    """A scan before it is written. Times are minutes since injection."""

    rng: np.random.Generator
    frames: Frames
    image: np.ndarray
    mask: np.ndarray
    time: np.ndarray
    plasma: np.ndarray
    noise: float  # of the mask's mean in the late frames, as a share of it
    kind: str
    options: dict = field(default_factory=dict)
    sidecar: dict = field(default_factory=dict)
    tables: dict[str, str] = field(default_factory=dict)

    def table(self, name: str, heading: str, time: np.ndarray, *columns: np.ndarray, title: str = "") -> None:
        rows = ("\t".join(f"{value:.7g}" for value in row) for row in zip(time, *columns, strict=True))
        self.tables[name] = "\n".join([title, f"time (min)\t{heading}", *rows])

    def keep_frames(self, kept: np.ndarray) -> None:
        self.frames, self.image = self.frames[kept], self.image[..., kept]

    def late_frame(self) -> int:
        return int(self.rng.choice(np.flatnonzero(self.frames.start >= 8)[1:]))

    def fit(self) -> tuple[float, list[str], list[str]]:
        """The mean Ki that it would have if nothing stopped it, the stops or the refusal, and the warnings."""
        fields = {"Units": "kBq/mL", "TracerRadionuclide": "F18", "InjectionStart": 0, "ImageDecayCorrected": True}
        fields |= {"ImageDecayCorrectionTime": 0, "FrameTimesStart": 60 * self.frames.start}
        fields |= {"FrameDuration": 60 * self.frames.duration} | self.sidecar
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            nib.Nifti1Image(self.image.astype("f4"), np.diag([3, 3, 3, 1])).to_filename(Path(folder, "pet.nii"))
            Path(folder, "pet.json").write_text(json.dumps(fields, default=np.ndarray.tolist))
            for name, text in self.tables.items():
                Path(folder, name).write_text(text)
            blood = [Path(folder, name) for name in self.tables] or None
            try:
                result = tvpatlak.fit(
                    Path(folder, "pet.nii"), blood=blood, method="patlak", accept=TOPICS, **self.options
                )
            except tvpatlak.InputError as error:
                return np.nan, [str(error)], []
        stops, cautions = (result.notes.leading_to(one) for one in (Consequence.STOP, Consequence.WARNING))
        return result.regions.Ki[0], list(map(str, stops)), list(map(str, cautions))


def true_plasma(rng: np.random.Generator, is_infusion: bool) -> np.ndarray:
    """A bolus of random shape, given over up to three minutes; or an infusion that lasts the whole scan."""
    t = np.maximum(FINE - rng.uniform(0.1, 0.4), 0)
    fast, middle, slow = rng.uniform([2.5, 0.08, 0.007], [5, 0.2, 0.016])
    tail = rng.uniform(10, 22) * np.exp(-middle * t) + rng.uniform(10, 20) * np.exp(-slow * t)
    curve = rng.uniform(400, 900) * t * np.exp(-fast * t) + tail * (1 - np.exp(-fast * t))
    if is_infusion:
        return rng.choice([0, 0.2]) * curve + np.cumsum(curve) / len(curve)  # with or without a bolus to start it
    seconds = rng.choice([1, 1, 20, 60, 180])
    return signal.lfilter(np.ones(seconds) / seconds, 1, curve)


def random_frames(rng: np.random.Generator, may_start_late: bool) -> Frames:
    durations = np.repeat(*FRAMINGS[rng.integers(len(FRAMINGS))]) / 60
    frames = Frames(np.cumsum(durations) - durations, durations)
    late, gap = frames.start >= rng.uniform(10, 30), np.abs(frames.middle - rng.uniform(15, 40)) > 6
    kept = rng.choice([late, gap, frames.start >= 0], p=[0.2, 0.2, 0.6] if may_start_late else [0, 0.3, 0.7])
    return frames[kept] if np.sum(frames.start[kept] >= 10) >= 4 else frames


def sound(seed: np.random.SeedSequence, inputs: tuple[str, ...] = INPUTS) -> Trial:
    rng = np.random.default_rng(seed)
    source, is_infusion, has_bladder = rng.choice(inputs), rng.random() < 0.12, rng.random() < 0.15
    frames, curve = random_frames(rng, source == "arterial"), true_plasma(rng, is_infusion)
    plasma, k4 = InputFunction(FINE, curve), rng.choice([0, rng.uniform(0, 0.012)])
    side = rng.integers(14, 34)
    radius = np.linalg.norm(np.indices((side,) * 3).T / (side - 1) * AXES - AXES / 2, axis=-1).T
    mask = radius < 0.4
    grey = ndimage.gaussian_filter(rng.standard_normal(mask.shape), 1.5) > 0
    image = np.zeros((*mask.shape, len(frames)))
    for where, rates in ((grey, [0.102, 0.13, 0.062]), (~grey, [0.054, 0.109, 0.045])):
        tissue = Rates(*(rates * rng.uniform(0.7, 1.3, 3)), k4).curve(plasma, frames)
        image[mask & where] = tissue + rng.uniform(0.02, 0.07) * plasma.means(frames)
    if has_bladder:  # urine arrives after a few minutes, and holds up to a third of all activity in the end
        urine = InputFunction(FINE + rng.uniform(2, 8), curve).convolved(frames)
        bladder = np.roll(radius < 0.12, side // 4, axis=2)
        image[bladder] = rng.uniform(0.1, 0.5) * image[..., -1].sum() / bladder.sum() * urine / urine[-1]
    image = ndimage.gaussian_filter(image, 0.7, axes=(0, 1, 2))
    if source != "arterial":
        image[POOL] = plasma.means(frames) + rng.uniform(0, 0.01) * tissue

    clean = image[mask].mean(axis=0)

    # Up to 40% in a five-minute frame, white or correlated; and a scanner whose frames wobble by up to 0.4%.
    noise = ndimage.gaussian_filter(rng.standard_normal(image.shape), rng.choice([0, 0.8]), axes=(0, 1, 2))
    noise[POOL] /= 3  # a real pool has ten times these voxels
    variance = (image + 0.05 * np.percentile(image[mask], 90, axis=0)) * clean[-1] * 3.5 / frames.exposure
    image += rng.choice([0, 0.05, 0.1, 0.2, 0.4]) * np.sqrt(variance) * noise / noise.std()
    image *= rng.normal(1, rng.uniform(0, 0.004), len(frames))

    # The arm sees the tracer up to 15 s late and smeared, and samples scatter by up to 5%.
    time = SCHEDULES[rng.integers(len(SCHEDULES))] / 60
    if source == "pool and samples":
        after_bolus = 3 if is_infusion else max(3, FINE[curve.argmax()] + 1.5)
        time = np.append(rng.uniform(after_bolus, 5), frames.end[-1] * rng.uniform([0.15, 0.45, 0.9], [0.25, 0.6, 1]))
    elif is_infusion and curve[120] < 0.3 * curve[-1] and curve[:120].argmax() > 100 and rng.random() < 0.5:
        time = np.arange(10, 91, 10)
    kept = np.exp(-1 / rng.uniform(1, 8))
    samples = np.interp(time - rng.uniform(0, 0.25), FINE, signal.lfilter([1 - kept], [1, -kept], curve))
    scatter = rng.choice([0, 0.02, 0.05])
    wobble = np.std(image[mask].mean(axis=0)[frames.start >= 8] / clean[frames.start >= 8])
    trial = Trial(rng, frames, image, mask, time, samples * rng.normal(1, scatter, len(time)), wobble, source)
    trial.kind += ", infusion" * is_infusion + ", bladder" * has_bladder
    if source != "arterial":
        trial.options["blood_mask"] = np.pad(np.ones((4, 4, 4)), (0, side - 4))
        trial.options["plasma_ratio"] = 1
    if source != "pool":
        trial.table("a.tsv", "plasma (kBq/mL)", time, trial.plasma)
    if source == "arterial" and rng.random() < 0.25:
        again = samples * rng.normal(1, scatter, len(time))
        trial.table("b.tsv", "plasma (kBq/mL)", time[-12::2], again[-12::2])
    if rng.random() < 0.5 or source != "arterial":
        trial.options["mask"] = mask
    if rng.random() < 0.4 and np.sum(frames.start >= 20) >= 3:
        trial.options["t_star"] = rng.choice([10, 15, 20])
    return trial


Fault = Callable[[Trial], None]
FAULTS: list[tuple[Fault, tuple[str, ...]]] = []  # each with the inputs that it is tried on
CLOCKS = ("late_scan_said_to_start_at_injection", "injection_stated_late", "injection_stated_early")
CLOCKS += ("blood_on_another_clock",)


def fault_with(*inputs: str) -> Callable[[Fault], None]:
    return lambda function: FAULTS.append((function, inputs))


fault = fault_with("arterial")


@fault_with(*INPUTS)
def late_scan_said_to_start_at_injection(trial: Trial) -> None:
    trial.keep_frames(trial.frames.start >= min(np.exp(trial.rng.uniform(-0.7, 3.7)), trial.frames.start[-4]))
    delay = trial.frames.start[0]
    trial.frames = Frames(trial.frames.start - delay, trial.frames.duration)
    trial.image *= np.exp(-DECAY * delay)


@fault_with(*INPUTS)
def injection_stated_late(trial: Trial) -> None:
    trial.sidecar["InjectionStart"] = trial.rng.uniform(20, 180)


@fault_with(*INPUTS)
def injection_stated_early(trial: Trial) -> None:
    """The scanner's clock is ahead of the one by which the injection and the samples were timed."""
    trial.frames = Frames(trial.frames.start + trial.rng.uniform(1, 10), trial.frames.duration)


@fault_with("pool")
def pool_takes_in_tissue(trial: Trial) -> None:
    share = trial.rng.uniform(0.1, 0.4)
    trial.image[POOL] = (1 - share) * trial.image[POOL] + share * trial.image[trial.mask].mean(axis=0)


@fault_with("pool", "pool and samples")
def labels_given_as_the_pool(trial: Trial) -> None:
    trial.options["blood_mask"] = trial.options["blood_mask"] + 2 * trial.mask


@fault_with("pool")
def counts_per_frame(trial: Trial) -> None:
    trial.image *= trial.frames.duration


@fault
def break_with_its_own_decay_correction(trial: Trial) -> None:
    frame = trial.late_frame()
    trial.image[..., frame:] *= np.exp(-DECAY * trial.frames.start[frame])


@fault
def step_in_scale(trial: Trial) -> None:
    trial.image[..., trial.late_frame() :] *= np.exp(trial.rng.choice([-1, 1]) * trial.rng.uniform(0.05, 0.7))


@fault
def one_frame_lost_its_scale(trial: Trial) -> None:
    trial.image[..., trial.late_frame()] *= np.exp(trial.rng.choice([-1, 1]) * trial.rng.uniform(0.1, 2))


@fault
def every_scale_lost(trial: Trial) -> None:
    trial.image *= 32.767 / np.maximum(trial.image.max(axis=(0, 1, 2)), 1e-9)


@fault
def frames_sorted_as_text(trial: Trial) -> None:
    trial.image = trial.image[..., np.argsort([str(n + 1) for n in range(len(trial.frames))])]


@fault
def two_frames_swapped(trial: Trial) -> None:
    pair = [trial.late_frame(), trial.late_frame()]
    trial.image[..., pair] = trial.image[..., pair[::-1]]


@fault
def slices_drop_out(trial: Trial) -> None:
    first = len(trial.mask) // 2 + trial.rng.integers(-3, 2)
    slab = np.moveaxis(trial.image, trial.rng.integers(3), 0)[first : first + trial.rng.integers(1, 5)]
    slab[..., trial.late_frame()] *= trial.rng.choice([0, 0.5])


@fault
def region_drops_out(trial: Trial) -> None:
    middle = len(trial.mask) // 2
    trial.image[middle:, middle:, : middle + 1, trial.late_frame()] *= trial.rng.choice([0, 0.5])


@fault
def bright_background(trial: Trial) -> None:
    trial.options.pop("mask", None)
    trial.image += trial.rng.uniform(0.2, 0.5) * trial.image[trial.mask, -1].mean() * ~trial.mask[..., None]


@fault
def odd_decay_reference(trial: Trial) -> None:
    trial.sidecar["ImageDecayCorrectionTime"] = trial.frames.start[0] * 60 + trial.rng.uniform(200, 30_000)


@fault
def converter_contradicts(trial: Trial) -> None:
    trial.image *= np.exp(-DECAY * trial.frames.middle)
    trial.sidecar["DecayCorrection"] = "NONE"


@fault
def factors_contradict(trial: Trial) -> None:
    trial.image *= np.exp(-DECAY * trial.frames.start)
    trial.sidecar["DecayCorrectionFactor"] = trial.frames.decay_within


@fault
def recordings_disagree(trial: Trial) -> None:
    factor, every = np.exp(trial.rng.choice([-1, 1]) * trial.rng.uniform(0.08, 0.6)), trial.rng.integers(1, 4)
    trial.table("b.tsv", "plasma (kBq/mL)", trial.time[::every], factor * trial.plasma[::every])


@fault
def parent_fraction_twice(trial: Trial) -> None:
    fraction = 1 - trial.time * trial.rng.uniform(0.002, 0.007)
    heading = trial.rng.choice(["AIF", "parent plasma", "plasma corrected for metabolites", "plasma, met. corr."])
    trial.tables.clear()
    trial.table("a.tsv", f"{heading} (kBq/mL)\tparent fraction", trial.time, trial.plasma, fraction)


@fault
def blood_on_another_clock(trial: Trial) -> None:
    trial.tables.clear()
    shift = trial.rng.choice([-1, 1]) * trial.rng.uniform(0.5, 5)
    trial.table("a.tsv", "plasma (kBq/mL)", trial.time + shift, trial.plasma)


@fault
def text_changes_the_meaning(trial: Trial) -> None:
    said = trial.rng.choice(["raw", "as counted", "nicht zerfallskorrigiert", "at time of sampling", "decay: no"])
    title, heading = "", f"plasma {said}"
    if trial.rng.random() < 0.5:  # prose is not read, so a title is noticed only if it says so in plain words
        title, heading = "Activity is not corrected for decay", "plasma"
    trial.tables.clear()
    trial.table("a.tsv", f"{heading} (kBq/mL)", trial.time, trial.plasma * np.exp(-DECAY * trial.time), title=title)


@fault
def column_not_understood(trial: Trial) -> None:
    factor, heading = 1 - trial.time / 200, trial.rng.choice(["HPLC", "Anteil", "corr", "f(t)", "metabolite fraction"])
    trial.tables.clear()
    trial.table("a.tsv", f"plasma (kBq/mL)\t{heading}", trial.time, trial.plasma / factor, factor)


def run(count: int, seed: int) -> pd.DataFrame:
    """A row for each scan: what it said when sound, and what a fault did to it."""
    rows = []
    for number, own in enumerate(np.random.SeedSequence(seed).spawn(count)):
        spoil, inputs = FAULTS[number % len(FAULTS)]
        trial = sound(own, inputs)
        ki, false_stops, false_warnings = trial.fit()
        row = {"fault": spoil.__name__, "kind": trial.kind, "start": trial.frames.start[0]}
        row |= {"false stop": " ".join(false_stops), "false warning": " ".join(false_warnings)}
        spoil(trial)
        spoilt, stops, cautions = trial.fit()
        row |= {"change": spoilt / ki - 1, "stopped": bool(stops), "warned": bool(set(cautions) - set(false_warnings))}
        rows.append(row | {"noise": trial.noise, "last": trial.frames.duration[-1]})
    table = pd.DataFrame(rows)
    table["matters"] = ~(table.change.abs() <= 0.05)
    table["clear"] = (table.noise < 0.01) & (table["last"] <= 10)
    table["missed"] = table.matters & ~table.stopped
    return table.assign(silent=table.missed & ~table.warned)


if __name__ == "__main__":
    count, seed = (*map(int, sys.argv[1:]), *(920, 2029)[len(sys.argv) - 1 :])
    table = run(count, seed)
    for kind in ("stop", "warning"):
        alarms = table[f"false {kind}"][table[f"false {kind}"] != ""]
        print(f"{len(alarms)} of {count} sound scans got a {kind}")
        for number, text in alarms.items():
            print(f"{number}, {table.kind[number]}: {text}")
    print(table.groupby("fault", sort=False)[["matters", "missed", "silent"]].sum().to_string())
    clear = table[table.clear & (table.fault != "pool_takes_in_tissue")]  # which is told only when it is gross
    for part, which in ((table, "that matter"), (clear, "with under 1% of noise in the mean and no frame over 10 min")):
        print(f"{part.missed.sum()} of {part.matters.sum()} faults {which} were missed, {part.silent.sum()} in silence")
    print(table.loc[table.missed, ["fault", "kind", "start", "change", "warned", "noise", "last"]].to_string())
