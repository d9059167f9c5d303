"""Names that released notebooks import, and where they now are. Each loads only when it is asked for."""

import sys
from collections.abc import Callable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

# Within the package. A colon stands between a module and a name in it.
MOVED = {
    "io.images": "scan.read.image",
    "methods:tv_patlak": "scan.estimators.maps:tv_patlak",
    "report.figures_beyond": "beyond.figures",
    "report.page:viewer": "scan.quality.viewer:show_viewer",
    "report.plots:comparison": "report.figures:comparison",
    "report.plots:histogram": "report.figures:histogram",
    "report.plots:poses": "scan.quality.sections:poses",
    "report.plots:race": "beyond.figures:race",
    "report.plots:three_views": "scan.quality.sections:three_views",
    "report.prose": "scan.quality.methods_section",
    "report.quality": "scan.quality.sections",
    "report.viewer": "scan.quality.viewer",
    "rigid": "scan.motion.rigid",
    "scan.read.images.image": "scan.read.image",
    "scan.result": "scan.fitting",
    "simulation.beyond": "beyond.slices",
    "simulation.example": "beyond.example",
    "simulation.head": "beyond.head",
    "simulation.head_study": "beyond.head_study",
    "simulation.protocol:noisy_design": "simulation.protocol:PAPER.noisy_design",
    "simulation.protocol:region_curves": "simulation.protocol:PAPER.region_curves",
    "simulation.realistic": "beyond.slices",
    "simulation.rivals": "beyond.recipes",
    "simulation.rules": "beyond.alpha_rules",
    "tv.smoother": "scan.estimators.smoother",
    "beyond.recipes:nonlocal_means": "beyond.released:nonlocal_means",
    "beyond.recipes:reweighted_tv": "beyond.released:reweighted_tv",
    "beyond.recipes:second_order_tv": "beyond.released:second_order_tv",
}
_RETIRED = {
    "figures": ("by_lesion", "head_frames", "held_out"),
    "head_study": ("in_lesions", "lesions", "regional_noise", "with_and_without_lesions"),
}
MOVED |= {f"beyond.{home}:{name}": f"beyond.released:{name}" for home, names in _RETIRED.items() for name in names}
_HOMES = {f"tvpatlak.{old}": f"tvpatlak.{new}" for old, new in MOVED.items()}


class _OldModules(MetaPathFinder, Loader):
    """Answers the import of an old module with the new one."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        if name in ("tvpatlak.io", "tvpatlak.scan.read.images"):
            return ModuleSpec(name, None, is_package=True)  # an empty folder
        return ModuleSpec(name, self) if name in _HOMES else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = resolve_name(f"{_HOMES[module.__name__]}:")


def keep_old_modules() -> None:
    sys.meta_path.insert(0, _OldModules())


def old_names(module: str) -> Callable[[str], Any]:
    """The `__getattr__` of a module that some names have left."""

    def find(name: str) -> Any:
        if f"{module}:{name}" not in _HOMES:
            raise AttributeError(f"module '{module}' has no attribute '{name}'")
        return resolve_name(_HOMES[f"{module}:{name}"])

    return find
