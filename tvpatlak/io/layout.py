"""Finding the files that belong to a scan, by the inheritance principle of BIDS and the links of derivatives."""

import glob
import json
import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from tvpatlak._shared.errors import InputError, suggest
from tvpatlak._shared.text import normal
from tvpatlak.io.tables.text import read_text

IMAGE_ENDING = re.compile(r"\.((nii|hdr|img|mgh)(\.(gz|bz2|zst))?|mgz)$", flags=re.IGNORECASE)
RENDERING = ("space", "res", "den", "desc")  # entities in which the versions of one scan differ
DESCRIPTION = "dataset_description.json"
MAX_LINKS = 8
Sidecar = dict[str, Any]


def stem(path: Path) -> str:
    return IMAGE_ENDING.sub("", path.name)


def files_of(image: Path) -> list[Path]:
    """The file itself; and of an Analyze image, its header, its voxels and any position that SPM gave it."""
    if not re.search(r"\.(hdr|img)(\.gz)?$", image.name):
        return [image]
    others = (image.with_name(stem(image) + ending) for ending in (".hdr", ".img", ".hdr.gz", ".img.gz", ".mat"))
    return list(dict.fromkeys([image, *(other for other in others if other.exists())]))


def parse(path: Path) -> tuple[dict[str, str], str]:
    """The entities and suffix of a file's name. A name that is not in BIDS form is all suffix."""
    name = stem(path) if stem(path) != path.name or path.is_dir() else path.stem
    *pairs, suffix = name.split("_")
    if all("-" in pair for pair in pairs):
        return dict(pair.split("-", 1) for pair in pairs), suffix
    return {}, name


def levels(path: Path) -> list[Path]:
    """The folders from the top of a file's dataset down to its own."""

    def climb(folder: Path) -> list[Path]:
        nested = folder.name.startswith(("sub-", "ses-")) or folder.name in ("pet", "anat")
        return [*climb(folder.parent), folder] if nested and not (folder / DESCRIPTION).exists() else [folder]

    folder = normal(path).parent
    as_spelt, behind_links = climb(folder), climb(folder.resolve())
    if (as_spelt[0] / DESCRIPTION).exists():
        return as_spelt
    return behind_links if (behind_links[0] / DESCRIPTION).exists() else max(as_spelt, behind_links, key=len)


def applicable(path: Path, suffix: str, extension: str, free: str = "") -> list[Path]:
    """Files with no entity that `path` lacks, apart from `free`: from the top of the dataset down, general first."""
    own, found = parse(normal(path))[0], []
    for folder in levels(path):
        names = glob.iglob("*", root_dir=folder)  # noqa: PTH207  A study's top has thousands, and paths are slow to make
        files = [folder / name for name in names if name.lower().endswith(extension)]
        for other in sorted(files, key=lambda other: (len(parse(other)[0]), other)):
            entities, ending = parse(other)
            if ending == suffix and all(key == free or own.get(key) == value for key, value in entities.items()):
                found.append(other)
    return found


def sidecars(path: Path) -> list[Path]:
    return applicable(path, parse(normal(path))[1], ".json")


def read_json(paths: Iterable[Path]) -> Sidecar:
    """The files' keys, later ones winning."""
    merged: Sidecar = {}
    for path in paths:
        text = read_text(path)
        try:
            content = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path} is not valid JSON: {error}. Correct it there.") from None
        if not isinstance(content, dict):
            raise InputError(f"{path} holds no JSON object. Put its fields between {{ and }}.")
        merged |= content
    return merged


def about_column(table: Path, heading: str, key: str) -> str:
    """What a table's sidecar says of a column under `key`, such as 'Units'."""
    entries = read_json(sidecars(table)).items()
    entry = next((value for name, value in entries if name.lower() == heading.lower()), None)
    value = entry.get(key) if isinstance(entry, dict) else None
    return " ".join(map(str, value)) if isinstance(value, list) else str(value or "")  # R writes every value as a list


@dataclass(frozen=True)
class Lineage:
    """A scan and those that it was derived from, nearest first. Their images need not be present."""

    scans: list[Path]

    @classmethod
    def of(cls, pet: Path) -> "Lineage":
        scans = [pet]
        while len(scans) < MAX_LINKS and (source := _source(scans[-1])) and source not in map(normal, scans):
            scans.append(source)
        return cls(scans)

    @property
    def roots(self) -> list[Path]:
        return list(dict.fromkeys(levels(scan)[0] for scan in self.scans))

    @property
    def sidecars(self) -> list[Path]:
        """In the order in which they are merged."""
        return list(dict.fromkeys(path for scan in reversed(self.scans) for path in sidecars(scan)))

    @property
    def blood(self) -> list[Path]:
        """One table per recording: the one nearest to the scan."""
        paths = (path for scan in reversed(self.scans) for path in applicable(scan, "blood", ".tsv", "recording"))
        return list({parse(path)[0].get("recording"): path for path in paths}.values())


def _source(pet: Path) -> Path | None:
    """The one PET image that a derivative was made from."""
    root, entities = levels(pet)[0], parse(pet)[0]
    if not entities.keys() & RENDERING and not read_json(sidecars(pet)).keys() & {"Sources", "RawSources"}:
        return None
    sidecar, datasets = read_json(sidecars(pet)), _linked_datasets(root)
    listed = sidecar.get("Sources") or sidecar.get("RawSources") or []
    links = [str(link) for link in (listed if isinstance(listed, list) else [listed])]
    links = [link for link in links if parse(Path(link))[1] == "pet" and not link.endswith(".json")]
    if len(links) > 1:
        return None  # merged runs: no one of them describes the result
    if not links and root in normal(pet).parents:  # the raw scan has the same name, less what processing adds
        name = "_".join(f"{key}-{value}" for key, value in entities.items() if key not in (*RENDERING, "pvc"))
        links = [str(normal(pet).parent.relative_to(root) / f"{name}_pet.nii.gz")]
    for link in links:
        if uri := re.fullmatch(r"bids:([^:]*):(.*)", link):
            named = [datasets[uri[1]]] if uri[1] in datasets else []
            tops, link = [*named, datasets[".."]] if uri[1] else [root], uri[2]
        else:
            tops = [*datasets.values(), root]
        inside = re.sub(r"^.*?/(?=sub-[^/_]+/)", "", link, count=1)  # an absolute path may be another machine's
        for relative, top in product((link, inside), tops):
            source = normal(top / relative)
            if source != normal(pet) and source.parent.is_dir() and sidecars(source):
                return source
    return None


def _linked_datasets(root: Path) -> dict[str, Path]:
    """Those of `DatasetLinks`, and under '..' the one in whose derivatives folder `root` lies, or else itself."""
    from urllib.request import url2pathname  # slow to load, and only derivatives need it

    links = read_json([root / DESCRIPTION]).get("DatasetLinks") if (root / DESCRIPTION).exists() else None
    places = links.items() if isinstance(links, dict) else []
    found = {name: root / url2pathname(re.sub(r"^file:(//)?", "", str(place))) for name, place in places}
    return found | {"..": root.parent.parent if root.parent.name == "derivatives" else root}


def scans(root: Path, space: str | None = None) -> list[Path]:
    """Every PET image of a dataset. Of a derivative's versions of one scan, one is chosen."""
    if not root.is_dir():
        raise InputError(f"{root} is not a folder. Give the top folder of a BIDS dataset.")
    files = [path for session in ("", "ses-*/") for path in root.glob(f"sub-*/{session}pet/sub-*_pet.*")]
    images = sorted(path for path in files if re.search(r"_pet\.nii(\.(gz|bz2|zst))?$", path.name, re.IGNORECASE))
    if not images:
        raise InputError(
            f"{root} holds no sub-*/[ses-*/]pet/*_pet.nii[.gz]. Give the top folder of a PET-BIDS dataset."
        )
    if space is not None:
        spaces = sorted({_space(path) for path in images})
        if space not in spaces:
            raise InputError(f"{root} has no PET image in the space '{space}'. {suggest(space, spaces)}")
        images = [path for path in images if _space(path) == space]
    by_scan: dict[Path, list[Path]] = {}
    for path in images:
        by_scan.setdefault(_as_acquired(path), []).append(path)
    return [path for paths in by_scan.values() for path in _chosen(paths)]


def versions(pet: Path) -> list[Path]:
    """The images of the same scan, in any space."""
    images = (path for path in sorted(pet.parent.glob("sub-*_pet.*")) if IMAGE_ENDING.search(path.name))
    return [path for path in images if _as_acquired(path) == _as_acquired(pet)]


def as_joined(pet: Path) -> Path:
    """The name, without its run, that stands for a run and its siblings. No file has it. A lone run keeps its own."""
    whole = pet.with_name(re.sub(r"_run-[^_]+", "", stem(pet)) + ".nii.gz")
    return whole if len(runs(whole)) > 1 else pet


def runs(pet: Path) -> list[Path]:
    """The images that a name stands for: itself if there is such an image, and else its runs."""
    images = [path for path in sorted(pet.parent.glob("sub-*_pet.*")) if IMAGE_ENDING.search(path.name)]
    if stem(pet) in map(stem, images):
        return [pet]
    return [path for path in images if re.sub(r"_run-[^_]+", "", stem(path)) == stem(pet)]


def _as_acquired(pet: Path) -> Path:
    return pet.with_name("_".join(part for part in stem(pet).split("_") if part.partition("-")[0] not in RENDERING))


def _space(pet: Path) -> str:
    return parse(pet)[0].get("space", "native")


def _chosen(images: list[Path]) -> list[Path]:
    """Those in the space that has been resampled least, and preprocessed if any are."""
    images = [path for path in images if parse(path)[0].get("desc") == "preproc"] or images
    spaces = sorted({_space(path) for path in images})
    space = next((name for name in ("native", "pet", "T1w", "anat") if name in spaces), spaces[0])
    return [path for path in images if _space(path) == space]
