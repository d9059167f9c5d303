"""Names that released notebooks import, and where they now are."""

# Within the package. A colon stands between a module and a name in it.
MOVED = {
    "io.images": "scan.read.image",
    "methods:tv_patlak": "scan.estimators.maps:tv_patlak",
    "report.findings": "_released.findings",
    "report.figures:verdicts": "_released.claims:figure",
    "report.figures_beyond": "beyond.figures",
    "report.page:viewer": "scan.quality.viewer:show_viewer",
    "report.plots:comparison": "report.figures:comparison",
    "report.plots:histogram": "report.figures:histogram",
    "report.plots:poses": "scan.quality.sections:poses",
    "report.plots:race": "beyond.figures:race",
    "report.plots:three_views": "scan.quality.sections:three_views",
    "report.prose": "scan.quality.methods_section",
    "report.quality": "scan.quality.sections",
    "report.tables:tests": "_released.claims:tests",
    "report.tables:verdicts": "_released.claims:verdicts",
    "report.viewer": "scan.quality.viewer",
    "rigid": "scan.motion.rigid",
    "scan.read.images.image": "scan.read.image",
    "scan.result": "scan.fitting",
    "simulation.beyond": "_released.slices",
    "simulation.claims:CLAIMS": "_released.claims:CLAIMS",
    "simulation.example": "beyond.example",
    "simulation.head": "beyond.phantoms.head",
    "simulation.head_study": "_released.head_study",
    "simulation.protocol:noisy_design": "simulation.protocol:PAPER.noisy_design",
    "simulation.protocol:region_curves": "simulation.protocol:PAPER.region_curves",
    "simulation.realistic": "_released.slices",
    "simulation.rivals": "_released.recipes",
    "simulation.rules": "beyond.rivals.alpha_rules",
    "tv.smoother": "scan.estimators.smoother",
    "beyond.alpha_rules": "beyond.rivals.alpha_rules",
    "beyond.phantoms.pools:SUBJECTS": "beyond.phantoms.pools:SUBJECT_STREAM",
    "beyond.phantoms.images:earlier_rival": "_released.recipes:earlier_rival",
}
MOVED |= {f"beyond.{name}": f"beyond.phantoms.{name}" for name in ("head", "mimics", "pools")}
_WHOLE = ("body", "head_study", "recipes", "scanned", "scanned_findings", "scanned_measures", "scanned_study", "slices")
MOVED |= {f"beyond.{name}": f"_released.{name}" for name in _WHOLE}
_FIGURES = ("bias_by_noise", "body_maps", "by_lesion", "counts", "head_frames", "head_maps", "held_out", "lesions")
MOVED |= {f"beyond.figures:{name}": f"_released.figures:{name}" for name in (*_FIGURES, "scanned_maps")}
