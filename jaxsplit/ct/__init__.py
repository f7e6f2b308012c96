"""Computed tomography: projectors, models, a phantom, metrics and scan files."""

from jaxsplit.ct.metrics import nmsd, snr
from jaxsplit.ct.phantom import shepp_logan
from jaxsplit.ct.projection.backprojection import fbp
from jaxsplit.ct.projection.cone_beam import ConeBeam
from jaxsplit.ct.projection.orbits import helix_vectors, laminography_vectors
from jaxsplit.ct.projection.projectors import FanBeam, ParallelBeam, SliceStack
from jaxsplit.ct.projection.vector_beam import VectorBeam
from jaxsplit.ct.reconstruct.piccs import constrained_piccs, constrained_tv, piccs
from jaxsplit.ct.reconstruct.progress import Progress
from jaxsplit.ct.reconstruct.run import Reconstruction, reconstruct
from jaxsplit.ct.reconstruct.settings import Settings
from jaxsplit.ct.scans.loading import load_scan
from jaxsplit.ct.scans.scan import Scan

__all__ = [
    "ConeBeam",
    "FanBeam",
    "ParallelBeam",
    "Progress",
    "Reconstruction",
    "Scan",
    "Settings",
    "SliceStack",
    "VectorBeam",
    "constrained_piccs",
    "constrained_tv",
    "fbp",
    "helix_vectors",
    "laminography_vectors",
    "load_scan",
    "nmsd",
    "piccs",
    "reconstruct",
    "shepp_logan",
    "snr",
]
