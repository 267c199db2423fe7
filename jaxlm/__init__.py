"""A differentiable Levenberg-Marquardt solver for nonlinear least squares in JAX."""

from ._derivatives.implicit import Implicit
from ._derivatives.unrolled import Unrolled
from ._linear.cauchy import CauchyStep
from ._linear.cg import CG
from ._linear.cholesky import Cholesky
from ._linear.qr import QR
from ._methods.damping import Damping, StepReport
from ._methods.lm import LM
from ._problem.losses import Arctan, Cauchy, Huber, SoftL1, Tukey
from ._solution import History, Solution, Status
from ._solve import least_squares
