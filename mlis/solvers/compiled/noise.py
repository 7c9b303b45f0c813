"""The keyed normals of solvers/noise.py across lanes. The C library's log and sin would take one lane at a time."""

import math
from collections.abc import Sequence
from functools import reduce

from llvmlite import ir

from mlis.solvers.compiled.lanes import INTEGER, Code, Lanes, Variable
from mlis.solvers.noise import MIXING, STRIDE

_ONE = 0x3FF0000000000000
_ROOT_HALF = 0x3FE6A09E667F3BCD
_TWO_TO_52 = 0x4330000000000000
_FRACTION = 2**52 - 1
_LOG_SERIES = [2 / (2 * k + 1) for k in range(10)]
_SIN_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]


def _odd_series(coefficients: Sequence[float], x: Lanes) -> Lanes:
    square = x * x
    return x * reduce(lambda total, term: total * square + term, coefficients[-2::-1], x.code.lanes(coefficients[-1]))


class Normals:
    """One stream in each lane. `positions` holds their 64 bits in the place of a float's."""

    def __init__(self, code: Code, positions: Lanes) -> None:
        self._code = code
        self._kind = ir.VectorType(INTEGER, code.width)
        self._positions = Variable(code, positions)

    def draw(self) -> Lanes:
        radius = self._code.intrinsic("sqrt", -2 * self._log(2 - self._between_one_and_two()))
        return radius * _odd_series(_SIN_SERIES, math.pi * (self._between_one_and_two() - 1.5))

    def _whole(self, value: int) -> ir.Constant:
        return ir.Constant(self._kind, [value - 2**64 * (value >= 2**63)] * self._code.width)

    def _bits(self, number: Lanes) -> ir.Value:
        return self._code.builder.bitcast(number.value, self._kind)

    def _number(self, bits: ir.Value) -> Lanes:
        return Lanes(self._code, self._code.builder.bitcast(bits, self._code.vector))

    def _between_one_and_two(self) -> Lanes:
        builder = self._code.builder
        bits = builder.add(self._bits(self._positions.get()), self._whole(STRIDE))
        self._positions.set(self._number(bits))
        for shift, factor in MIXING:
            bits = builder.mul(builder.xor(bits, builder.lshr(bits, self._whole(shift))), self._whole(factor))
        return self._number(builder.or_(builder.lshr(bits, self._whole(12)), self._whole(_ONE)))

    def _log(self, x: Lanes) -> Lanes:
        """Split x into a power of two and a factor between √½ and √2, where the series converges fast."""
        builder = self._code.builder
        bits = builder.add(self._bits(x), self._whole(_ONE - _ROOT_HALF))
        power = self._number(builder.or_(builder.lshr(bits, self._whole(52)), self._whole(_TWO_TO_52))) - (2**52 + 1023)
        factor = self._number(builder.add(builder.and_(bits, self._whole(_FRACTION)), self._whole(_ROOT_HALF)))
        return power * math.log(2) + _odd_series(_LOG_SERIES, (factor - 1) / (factor + 1))
