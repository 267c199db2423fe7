"""All the batched models from the fields, each with a batch size that takes well under a second."""

import jax.scipy.special

from .engineering import catchment, ladder, modes
from .fields import eis, flim_fft, psf_erf, psf_spline, retrieval, saxs, voigt, xrr
from .medicine import dti_eigh, dti_expm, dti_rician, pk_diffrax, pk_expm

SIZES = {
    **dict.fromkeys([psf_erf, psf_spline, flim_fft, dti_expm, dti_eigh, dti_rician, eis], 4096),
    **dict.fromkeys([xrr, pk_expm, pk_diffrax, retrieval], 512),
    **dict.fromkeys([voigt, saxs], 128),
    **dict.fromkeys([modes, ladder, catchment], 2048),
}
if not hasattr(jax.scipy.special, "jn"):
    del SIZES[saxs]
MODELS = {model.__name__: model for model in SIZES}
