"""What an experiment's page says of the head and the body."""

from tvpatlak.experiment.phantoms import Body
from tvpatlak.experiment.study import Study
from tvpatlak.kinetics import Rates
from tvpatlak.simulation import body, head

TRUTH = """The truth is the map that plain Patlak gives of an hour's scan with no noise and no reconstruction, at the
scanner's resolution of 5 mm. So any bias from a shorter scan or from another t\\* counts as error."""


def rates_of(study: Study) -> dict[str, Rates]:
    """The typical rate constants of each tissue."""
    own = {name: rates for name, (rates, _) in head.TISSUES.items()}
    if isinstance(study.setup, Body):
        own |= {one.name: one.rates for one in body.ORGANS if one.rates and one.name in study.tissues}
        own["tumour"] = body.TUMOUR
    return own | study.protocol.rates


def in_words(study: Study) -> str:
    if isinstance(study.setup, Body):
        return f"""The body is made of ellipsoids, in {study.grid.size:,} voxels of {study.voxel:g} mm. Lung, liver and
        muscle each hold tumours of 10, 16 and 24 mm. It is simulated as images, with correlated noise that is
        {study.noise:.0%} in a voxel of the liver from 55 to 60 min. {TRUTH}"""
    scan = study.simulator().without_noise().scans()[0]
    trues = (scan.counts - scan.background).sum(dtype=float)
    part = f"A slab of {study.slab:g} mm" if study.slab else "The whole head"
    smoothing = f"a Gaussian filter of {study.filter_fwhm:g} mm" if study.filter_fwhm else "no filter"
    return f"""In the head, each rate constant varies smoothly by {head.VARIATION:.0%} around these values. It has
    blood, scalp and four kinds of lesion of 6 to 20 mm. {part} is scanned, in {study.grid.size:,} voxels of
    {study.voxel:g} mm, with attenuation, decay, scatter and randoms. A whole head would give
    {study.true_counts / 1e6:g} million true counts from 55 to 60 min, and this scan has {trues / 1e6:,.0f} million in
    all. The frames are {study.osem_iterations} iterations of OSEM with 12 subsets, and {smoothing}. {TRUTH}"""
