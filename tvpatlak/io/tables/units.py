"""Units as people write them. Each reader returns a factor to the package's unit, or None if it finds none."""

import re
import unicodedata
from collections.abc import Callable, Mapping

from tvpatlak.io.tables.text import words
from tvpatlak.patlak import GLUCOSE_MG_PER_MMOL

_KBQ = {"bq": 1e-3, "kbq": 1.0, "mbq": 1e3, "pci": 37e-6, "nci": 37e-3, "uci": 37.0, "mci": 37e3}
_ML = {"ml": 1.0, "cc": 1.0, "ccm": 1.0, "cm3": 1.0, "cm-3": 1.0, "l": 1e3, "ul": 1e-3, "mm3": 1e-3}
_GRAMS = {"g": 1.0, "kg": 1e3, "mg": 1e-3}
_PREFIXES = {"pico": "p", "nano": "n", "micro": "u", "milli": "m", "deci": "d", "kilo": "k", "mega": "M"}
_NAMES = {"becquerel": "Bq", "bequerel": "Bq", "curie": "Ci", "litre": "L", "liter": "L", "gramme": "g", "gram": "g"}
_NAMES |= {"molar": "M", "mole": "mol", "mol": "mol"}
_GLUCOSE = {
    r"mmol ?(per )?l": 1.0,
    r"umol ?(per )?ml": 1.0,
    r"mm": 1.0,
    r"mg ?(per )?(dl|100 ?ml)": 10 / GLUCOSE_MG_PER_MMOL,
    r"(g ?(per )?l|mg ?(per )?ml)": 1000 / GLUCOSE_MG_PER_MMOL,
}
_MINUTES = {
    r"ms|msec|milliseconds?": 1 / 60_000,
    r"s|secs?|seconds?": 1 / 60,
    r"mins?|minutes?": 1.0,
    r"h|hrs?|hours?": 60.0,
}
_FACTOR = r"(?<![\w.])(10|1e)\S*\s*@|@\W*[x×*/]\s*\d"
_HALF_LIVES = {
    ("f", "fluorine", 18): 109.77,
    ("c", "carbon", 11): 20.364,
    ("n", "nitrogen", 13): 9.965,
    ("o", "oxygen", 15): 2.037,
    ("ga", "gallium", 68): 67.71,
    ("cu", "copper", 64): 762.06,
    ("zr", "zirconium", 89): 4704.6,
}


def symbols(text: str) -> str:
    """Units in words as their symbols: 'kilobecquerels per millilitre' becomes 'kBq per mL'."""
    text = unicodedata.normalize("NFKC", text).replace("μ", "u").replace("Μ", "u").replace("^", "").replace("−", "-")
    text = re.sub(r"\b([kKM]) (?=[Bb][Qq])", r"\1", re.sub(r"(?<=[a-z]{2})(?=[kM]?BqPer)", " ", text))
    text = re.sub(r"cubic[ _]centimet(re|er)s?", "cc", text, flags=re.IGNORECASE)

    def symbol(found: re.Match[str]) -> str:
        return _PREFIXES.get((found[1] or "").lower(), "") + _NAMES[found[2].lower()]

    spelt = rf"(?<![a-z])(?:({'|'.join(_PREFIXES)})[ -]?)?({'|'.join(_NAMES)})s?(?![a-z])"
    return re.sub(spelt, symbol, text, flags=re.IGNORECASE)


def _find_activity(text: str, per: Mapping[str, float]) -> float | None:
    text = symbols(text)
    pattern = rf"(?<![a-z\ufffd?])({'|'.join(_KBQ)})[\s_/.·*]*(?:per[\s_]*)?({'|'.join(per)})(?![a-z])"
    found = re.search(pattern, text, flags=re.IGNORECASE)
    if not found or found[1] == "mBq" or re.search(_FACTOR, text.replace(found[0], "@"), flags=re.IGNORECASE):
        return None  # millibecquerels, or a factor beside the unit
    return _KBQ[found[1].lower()] / per[found[2].lower()]


def activity(text: str) -> float | None:
    """To kBq/mL."""
    return _find_activity(text, _ML)


def activity_per_gram(text: str) -> float | None:
    """To kBq/g."""
    return _find_activity(text, _GRAMS)


def sample_activity(text: str) -> float | None:
    """To kBq/mL, or to kBq/g for samples that were weighed."""
    return activity(text) or activity_per_gram(text)


def is_suv(text: str) -> bool:
    return bool(re.search(r"suv|^\W*(g|cm2)\W*(per)?\W*(ml|cc)\W*$", text, flags=re.IGNORECASE))


def is_uncalibrated(text: str) -> bool:
    return bool(re.search(r"\b(cnts|counts?|(prop)?k?cp[sm]|propcnts|id)\b", words(text)))


def time(text: str) -> float | None:
    """To minutes."""
    found = {factor for word in words(text).split() for unit, factor in _MINUTES.items() if re.fullmatch(unit, word)}
    return found.pop() if len(found) == 1 else None


def glucose(text: str) -> float | None:
    """To mmol/L."""
    text = words(symbols(text).replace("mg%", "mg/dL"))
    for spelling, factor in _GLUCOSE.items():
        if re.search(rf"\b{spelling}\b", text):
            return factor
    return None


def half_life(radionuclide: str) -> float | None:
    """In minutes, from names like F18, 18F, [18F] or Fluorine-18."""
    text = unicodedata.normalize("NFKC", radionuclide).lower()
    for (symbol, name, mass), life in _HALF_LIVES.items():
        element = f"({name}|{symbol})"
        if re.search(rf"(?<!\d){mass}\W*{element}(?![a-z])|(?<![a-z]){element}\W*{mass}(?!\d)", text):
            return life
    return None


def is_half_life(minutes: float) -> bool:
    return any(abs(minutes / life - 1) < 0.01 for life in _HALF_LIVES.values())


EXAMPLES: Mapping[Callable[[str], float | None], str] = {
    activity: "Bq/mL, kBq/mL or nCi/cc",
    sample_activity: "Bq/mL, kBq/mL or nCi/cc",
    time: "s or min",
    glucose: "mmol/L or mg/dL",
}
