"""A differentiable Levenberg-Marquardt solver for nonlinear least squares in JAX."""

import importlib.metadata as _metadata

from . import assimilation, plotting, training
from . import storage as storage
from ._derivatives.implicit import Implicit
from ._derivatives.unrolled import Unrolled
from ._fitting.covariance import covariance
from ._fitting.curve_fit import curve_fit
from ._fitting.marginal import Prior, marginalise
from ._fitting.poisson import poisson_residual
from ._fitting.uncertainty import uncertainty
from ._linear.cauchy import CauchyStep
from ._linear.cg import CG
from ._linear.cholesky import Cholesky
from ._linear.nystrom import Nystrom
from ._linear.qr import QR
from ._methods.damping import Damping, StepReport
from ._methods.differences import first_differences, second_differences
from ._methods.lm import LM
from ._methods.singular_scaling import SingularScalingLM
from ._methods.split import SplitLM
from ._methods.variable_projection import VariableProjection
from ._problem.constraints import Constraint
from ._problem.custom_loss import CustomLoss
from ._problem.losses import Arctan, Cauchy, Huber, SoftL1, Tukey
from ._problem.manifold import Manifold
from ._problem.per_example import PerExample
from ._solution import History, Solution, Status
from ._solve.batch import least_squares_batch
from ._solve.single import least_squares
from ._sparse.host_solver import SparseCholesky, SplitPreconditioner
from ._sparse.schur import Schur
from ._sparse.terms import SparseProblem, Term

try:
    __version__ = _metadata.version("jaxlm")
except _metadata.PackageNotFoundError:  # A checkout that was never installed has no metadata.
    __version__ = "0+unknown"

__all__ = [
    "Arctan",
    "CG",
    "Cauchy",
    "CauchyStep",
    "Cholesky",
    "Constraint",
    "CustomLoss",
    "Damping",
    "History",
    "Huber",
    "Implicit",
    "LM",
    "Manifold",
    "Nystrom",
    "PerExample",
    "Prior",
    "QR",
    "Schur",
    "SingularScalingLM",
    "SoftL1",
    "Solution",
    "SparseCholesky",
    "SparseProblem",
    "SplitLM",
    "SplitPreconditioner",
    "Status",
    "StepReport",
    "Term",
    "Tukey",
    "Unrolled",
    "VariableProjection",
    "assimilation",
    "covariance",
    "curve_fit",
    "first_differences",
    "least_squares",
    "least_squares_batch",
    "marginalise",
    "plotting",
    "poisson_residual",
    "second_differences",
    "training",
    "uncertainty",
]
