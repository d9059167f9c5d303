"""The names of labels, from a table or from another program's list."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path

from tvpatlak._shared.errors import InputError
from tvpatlak.io import layout
from tvpatlak.io.findings import HARMLESS, UNKNOWN
from tvpatlak.io.notes import Notes
from tvpatlak.io.tables.table import read_table
from tvpatlak.io.tables.text import read_bytes, read_text, words

ROLES = dict.fromkeys(("name", "label name", "region name", "region", "structure"), "name")
ROLES |= dict.fromkeys(("index", "label", "id", "value", "label id"), "index")
ITK_SNAP = re.compile(r'^\s*(\d+)(?:\s+[\d.]+){6}\s+"(.*)"\s*$', re.MULTILINE)  # index, six for the display, name
NO_REGION = re.compile(
    r"(label )?0?|.*(background|hintergrund).*|bg|unknown|none|null|clear( label)?|air|outside|empty|other|n a|"
    r"un(label+ed|classified|assigned|defined)|no label"
)


def table_beside(image: Path) -> Path | None:
    """The table with the image's name, as BIDS keeps `dseg.tsv` beside `dseg.nii.gz`, or the one that it inherits."""
    candidates = [image.with_name(layout.stem(image) + ending) for ending in (".tsv", ".csv", ".xlsx")]
    candidates += reversed(layout.applicable(image, layout.parse(image)[1], ".tsv"))
    return next((path for path in candidates if path.exists()), None)


def read_label_names(path: Path, notes: Notes) -> dict[int, str]:
    if path.suffix.lower() == ".json":
        return _from_json(path)
    listed = [] if path.suffix.lower() == ".xlsx" else ITK_SNAP.findall(read_text(path))
    names = {int(index): name for index, name in listed} or _from_table(path)
    data = read_bytes(path)
    is_legacy_text = b"\0" not in data and data.decode(errors="ignore").encode() != data
    if is_legacy_text and not "".join(names.values()).isascii():
        seen = f"{path.name} is not UTF-8, so it is read as Windows-1252."
        notes.find("label-names", seen, "Ki is not affected.", "If names look wrong, save it as UTF-8.", HARMLESS)
    return {label: name for label, name in names.items() if name}


def counted_from_one(names: Mapping[int, str], labels: Collection[int], source: str, notes: Notes) -> Mapping[int, str]:
    """In an image, 0 is the background. Some lists give that number to their first region all the same."""
    if 0 not in names or NO_REGION.fullmatch(words(str(names[0]))):
        return names
    seen = f"{source} gives the number 0, which is the image's background, to a region"
    if max(labels, default=0) == max(names) + 1 and all(label - 1 in names for label in labels):
        done = "So its names are counted from 0, and each is given to the next label."
        notes.put_right("label-names", f"{seen}, and has no name for the highest label.", done)
        return {index + 1: name for index, name in names.items()}
    if all(label - 1 in names for label in labels) and max(names) not in labels:
        effect = "If its names are counted from 0 and the labels from 1, every region has its neighbour's name."
        remedy = "Number the names as the labels are, and call 0 'Background'."
        notes.find("label-names", f"{seen}, and its last name to no label.", effect, remedy, UNKNOWN, is_sure=False)
    return names


def _from_table(path: Path) -> dict[int, str]:
    wanted = "Give it the columns 'index' and 'name', or use the list of FreeSurfer, 3D Slicer, ITK-SNAP or MOOSE."
    table = read_table(
        path, lambda heading: ROLES.get(words(heading), ""), ["index", "name"], wanted, labelled_rows=True
    )
    indices = table["index"]
    names: dict[int, str] = {}
    for row, (index, name) in enumerate(zip(indices.numbers(), table["name"].cells, strict=True)):
        if not index.is_integer():
            raise InputError(f"{indices.where(row)} is not a whole number. Give each row its label.")
        if names.setdefault(int(index), name) != name:
            raise InputError(f"{indices.where(row)} is already '{names[int(index)]}'. Keep one row per label.")
    return names


def _from_json(path: Path) -> dict[int, str]:
    """MOOSE has them under `organ_indices`, and nnU-Net under `labels`. Others have them at the top."""
    content = layout.read_json([path])
    listed = content.get("organ_indices") or content.get("labels") or content
    names = {}
    for key, value in listed.items() if isinstance(listed, dict) else ():
        name = value.get("name") if isinstance(value, dict) else value
        if key.isdecimal() and isinstance(name, str):
            names[int(key)] = name.strip()
        elif isinstance(value, int) and listed is not content:
            names[value] = key
    if not names:
        raise InputError(f"""{path} names no labels. Give it the form {{"1": "liver", "2": "spleen"}}.""")
    return names
