"""Count the work of a lowered program."""

import functools
import math
import re
from typing import Any, NamedTuple

from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func

_UNKNOWN_TURNS = 100  # of a loop that ends when it will, such as an adaptive solver's


class Work(NamedTuple):
    """The number of elements in the results that a program works out. A loop's are counted for each of its turns."""

    in_loops: float
    in_all: float


def of(module: Any) -> Work:
    return Work(_count(module, only_in_loops=True), _count(module, only_in_loops=False))


def _count(module: Any, only_in_loops: bool) -> float:
    functions = {ir.StringAttr(f.attributes["sym_name"]).value: f for f in module.body if isinstance(f, func.FuncOp)}

    @functools.cache
    def of_function(name: str, counts: bool) -> float:
        return of_regions(functions[name], counts)

    def of_regions(operation: Any, counts: bool) -> float:
        return sum(
            of_one(x.operation, counts) for region in operation.regions for block in region.blocks for x in block
        )

    def of_one(operation: Any, counts: bool) -> float:
        if operation.name == "func.call":
            return of_function(ir.FlatSymbolRefAttr(operation.attributes["callee"]).value, counts)
        if operation.name == "stablehlo.while":
            return _turns(operation) * of_regions(operation, True)
        if operation.name.endswith("custom_call") and "callback" in str(operation.attributes["call_target_name"]):
            return 0 if only_in_loops else math.inf  # other code, which may take any time
        is_work = counts and operation.name not in ("stablehlo.dynamic_update_slice", "stablehlo.constant")
        # A product of matrices reads more numbers than it gives.
        is_a_product = not only_in_loops and operation.name == "stablehlo.dot_general"
        arrays = operation.operands if is_a_product else operation.results
        sizes = (math.prod(x.type.shape) for x in arrays if isinstance(x.type, ir.RankedTensorType))
        return of_regions(operation, counts) + (sum(sizes) if is_work else 0)

    return of_function("main", not only_in_loops)


def _turns(loop: Any) -> int:
    """The number of turns of a loop, which is known for a `scan` and guessed otherwise.

    A `scan` compares its count with a constant, and does nothing else in its condition.
    """
    condition = [x.operation for x in loop.regions[0].blocks[0]]
    is_a_scan = [x.name for x in condition] == ["stablehlo.constant", "stablehlo.compare", "stablehlo.return"]
    found = is_a_scan and re.match(r"dense<(\d+)>", str(condition[0].attributes["value"]))
    return int(found[1]) if found else _UNKNOWN_TURNS
