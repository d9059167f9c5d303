"""Scans of exactly linear data, whose frames are integrated numerically and without the package."""

import json
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest
from pydicom.uid import ExplicitVRLittleEndian, PositronEmissionTomographyImageStorage, generate_uid
from scipy.integrate import cumulative_trapezoid

import tvpatlak
from tvpatlak.cli import main

INJECTED = datetime(2021, 3, 4, 23, 40)  # so the scan runs past midnight
DURATIONS = np.array([15] * 8 + [60] * 3 + [300] * 11)
TIMES = np.concatenate([np.arange(0, 120, 5), np.arange(120, 3601, 60)])


def feng(seconds):
    t = np.asarray(seconds) / 60
    return (400 * t - 21) * np.exp(-4 * t) + 11 * np.exp(-0.12 * t) + 10 * np.exp(-0.01 * t)


@dataclass
class Scan:
    """Change the fields, then `write`. Times are seconds since injection; activity is kBq/mL corrected to it."""

    root: Path
    name: str = "sub-01"
    start: np.ndarray = field(default_factory=lambda: np.cumsum(DURATIONS) - DURATIONS)
    duration: np.ndarray = field(default_factory=DURATIONS.copy)
    time: np.ndarray = field(default_factory=TIMES.copy)
    plasma: np.ndarray = field(default_factory=lambda: feng(TIMES))
    affine: np.ndarray = field(default_factory=lambda: nib.affines.from_matvec(np.diag([2, 2, 3.0]), [-9, -11, 4]))
    ki: np.ndarray = field(
        default_factory=lambda: np.pad(np.repeat([0.015, 0.035], 4)[:, None, None] * np.ones((8, 9, 5)), 2)
    )

    @property
    def pet(self):
        return self.root.joinpath(*self.name.split("_"), "pet", f"{self.name}_pet.nii.gz")

    @property
    def sidecar(self):
        return self.pet.with_name(f"{self.name}_pet.json")

    @property
    def blood(self):
        return self.pet.with_name(f"{self.name}_recording-manual_blood.tsv")

    def regressors(self, half_life=np.inf):
        t = np.arange(0, (self.start + self.duration)[-1] + 0.01, 0.1)
        plasma = np.interp(t, self.time, self.plasma, left=0)
        curves = np.array([cumulative_trapezoid(plasma, t / 60, initial=0), plasma]) * 0.5 ** (t / 60 / half_life)
        areas = cumulative_trapezoid(curves, t, initial=0)
        return [
            (np.interp(self.start + self.duration, t, a) - np.interp(self.start, t, a)) / self.duration for a in areas
        ]

    def data(self, noise=0.0, **options):
        integral, plasma = self.regressors(**options)
        clean = self.ki[..., None] * integral + 0.5 * (self.ki[..., None] > 0) * plasma
        return clean * (1 + noise * np.random.default_rng(0).standard_normal(clean.shape))

    def image(self, data, path=None, affine=None, dtype=np.float32):
        path = self.root / path if path else self.pet
        path.parent.mkdir(parents=True, exist_ok=True)
        nib.Nifti1Image(np.asarray(data, float), self.affine if affine is None else affine, dtype=dtype).to_filename(
            path
        )
        return path

    def table(self, path, **columns):
        rows = [columns, *zip(*columns.values(), strict=True)]
        (self.root / path).write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))
        return self.root / path

    def write(self, data=None, **changes):
        self.image(1000 * (self.data() if data is None else data))
        fields = {"Units": "Bq/mL", "TracerRadionuclide": "F18", "InjectionStart": 0, "ImageDecayCorrected": True}
        fields |= {"ImageDecayCorrectionTime": 0, "FrameTimesStart": self.start, "FrameDuration": self.duration}
        fields = {key: value for key, value in (fields | changes).items() if value is not None}
        self.sidecar.write_text(json.dumps(fields, default=np.ndarray.tolist))
        self.table(self.blood, time=self.time, plasma_radioactivity=self.plasma)
        self.blood.with_suffix(".json").write_text('{"plasma_radioactivity": {"Units": "kBq/mL"}}')
        return self

    def series(self, data, change=lambda header, frame, z: None, decay="START", offsets=0):
        """One file per slice, each with its own scale, under shuffled names. `change` returns False to leave one out.

        `offsets` are the seconds by which each slice starts after its frame, as (frames, slices).
        """
        folder, series = self.root / "dicom", generate_uid()
        folder.mkdir(parents=True, exist_ok=True)
        nx, ny, nz, count = data.shape
        names = iter(np.random.default_rng(0).permutation(nz * count))
        began = INJECTED + timedelta(seconds=int(self.start[0]))
        for frame, z in np.ndindex(count, nz):
            start = self.start[frame] + np.broadcast_to(offsets, (count, nz))[frame, z]
            acquired, plane = INJECTED + timedelta(seconds=int(start)), 1000 * data[:, :, z, frame].T
            slope = float(f"{plane.max() / 30000 or 1:.6g}")
            tracer = pydicom.Dataset()
            tracer.RadiopharmaceuticalStartTime, tracer.RadionuclideHalfLife = f"{INJECTED:%H%M%S}", 6586.2
            header = pydicom.Dataset()
            header.update(
                dict(SOPClassUID=PositronEmissionTomographyImageStorage, SOPInstanceUID=generate_uid(), Modality="PT")
                | dict(SeriesInstanceUID=series, StudyInstanceUID="1.2.3", SeriesNumber=5, SeriesDescription="Dynamic")
                | dict(SeriesDate=f"{began:%Y%m%d}", SeriesTime=f"{began:%H%M%S}", Units="BQML", DecayCorrection=decay)
                | dict(AcquisitionDate=f"{acquired:%Y%m%d}", AcquisitionTime=f"{acquired:%H%M%S}")
                | dict(
                    ActualFrameDuration=int(1000 * self.duration[frame]), NumberOfSlices=nz, NumberOfTimeSlices=count
                )
                | dict(FrameReferenceTime=1000 * (start - self.start[0] + self.duration[frame] / 2))
                | dict(
                    ImagePositionPatient=[0, 0, 3 * z], ImageOrientationPatient=[1, 0, 0, 0, 1, 0], PixelSpacing=[2, 2]
                )
                | dict(Rows=ny, Columns=nx, BitsAllocated=16, BitsStored=16, HighBit=15, PixelRepresentation=1)
                | dict(SamplesPerPixel=1, PhotometricInterpretation="MONOCHROME2", SliceThickness=3)
                | dict(RescaleSlope=slope, RescaleIntercept=0, RadiopharmaceuticalInformationSequence=[tracer])
            )
            header.PixelData = np.rint(plane / slope).astype("<i2").tobytes()
            header.file_meta = pydicom.dataset.FileMetaDataset()
            header.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
            if change(header, frame, z) is not False:
                header.save_as(folder / f"IM{next(names)}{series[-4:]}", enforce_file_format=True)
        return folder

    def stopped(self, name, *words, pet=None, **options):
        """This finding alone stops the fit, in these words. Returns the result that accepting it gives."""
        with pytest.raises(tvpatlak.InputError, match=f'accept="{name}"') as stop:
            tvpatlak.fit(pet or self.pet, **options)
        assert all(word in str(stop.value) for word in words), str(stop.value)
        with pytest.warns(UserWarning) as caught:
            result = tvpatlak.fit(pet or self.pet, accept=name, **options)
        assert any(f'overruled by accept="{name}"' in str(one.message) for one in caught)
        return result

    def check(self, *expected_warnings, rel=0.002, **options):
        """The fit gives the true Ki, and exactly these warnings."""
        from tvpatlak.io.image import open_image
        from tvpatlak.scan.fit.settings import Settings
        from tvpatlak.scan.fitting import fit_scan

        result = fit_scan([open_image(self.pet)], Settings.of(options))
        assert result.ki == pytest.approx(self.ki, rel=rel)
        assert len(result.notes.warnings) == len(expected_warnings), result.notes.warnings
        assert all(text in " ".join(result.notes.warnings) for text in expected_warnings), result.notes.warnings
        return result


@pytest.fixture
def scan(tmp_path):
    return Scan(tmp_path / "raw")


@pytest.fixture
def refused(scan, tmp_path, capsys):
    """The command refuses the scan in one line with these words, and writes nothing."""

    def check(*words, flags=(), pet=None):
        out = tmp_path / "refused"
        assert main(["fit", str(pet or scan.pet), "--out", str(out), "--no-report", *map(str, flags)]) == 2
        message = capsys.readouterr().err
        assert message.count("\n") == 1
        assert all(word in message for word in words), message
        assert not out.exists()

    return check
