"""The same as one PyTensor operation, whose sum is then not differentiated on every row."""

from selectivity.inference.kernel.op import Native
from selectivity.models.parts.special.sinh_arcsinh_jet import mean_cosh_jet

_curvature = Native(mean_cosh_jet, output=2)
_slope = Native(mean_cosh_jet, lambda power: [_curvature(power)], 1)
mean_cosh_op = Native(mean_cosh_jet, lambda power: [_slope(power)], 0)
