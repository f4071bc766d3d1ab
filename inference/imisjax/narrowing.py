"""Turn a lowered program's float64 into float32, in which a simulation takes about half the time.

Tracing a model again in float32 would cost seconds, and fails on the float64 arrays that it holds.
"""

from typing import Any

import numpy as np
from jax.extend.mlir import ir

from imisjax.kernels import within

# These read a number's bits, or hand it to other code, such as LAPACK or a callback.
_OF_ONE_PRECISION = {"stablehlo.bitcast_convert", "stablehlo.custom_call", "stablehlo.composite", "stablehlo.fft"}


class Unsuitable(Exception):
    """The program has no float32 form, or would gain too little from one to repay compiling it."""


def narrow(module: Any) -> None:
    """In place. The program's arguments and results must be float32 already."""
    operations = list(within(module.operation))
    kinds = [operation.name for operation in operations]
    if kinds.count("stablehlo.while") < 2 or _OF_ONE_PRECISION & set(kinds):  # one loop is over the blocks of draws
        raise Unsuitable
    with module.context, ir.Location.unknown():
        for operation in operations:
            arguments = [x for region in operation.regions for block in region.blocks for x in block.arguments]
            for value in (*operation.results, *arguments):
                value.set_type(_narrowed(value.type))
            if operation.name == "func.func":
                signature = ir.TypeAttr(operation.attributes["function_type"]).value
                operation.attributes["function_type"] = ir.TypeAttr.get(_narrowed(signature))
            elif operation.name == "stablehlo.constant":
                _round(operation)
        try:
            module.operation.verify()
        except ir.MLIRError as error:
            raise Unsuitable from error


def _narrowed(kind: Any) -> Any:
    return ir.Type.parse(str(kind).replace("f64", "f32"))


def _round(constant: Any) -> None:
    value = constant.attributes["value"]
    if isinstance(value, ir.DenseElementsAttr) and str(value.type).endswith(("xf64>", "<f64>")):
        with np.errstate(over="ignore"):
            numbers = np.array(value, "float32", order="C")
        constant.attributes["value"] = ir.DenseElementsAttr.get(numbers, type=constant.result.type)  # pyright: ignore[reportCallIssue, reportArgumentType]
