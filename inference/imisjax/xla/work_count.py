"""Count the work of a lowered program."""

import functools
import math
import re
from typing import Any

from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func

_UNKNOWN_TURNS = 100  # of a loop that ends when it will, such as an adaptive solver's


def in_loops(module: Any) -> float:
    """The number of elements in every result that is worked out within a loop, for each of its turns."""
    functions = {ir.StringAttr(f.attributes["sym_name"]).value: f for f in module.body if isinstance(f, func.FuncOp)}

    @functools.cache
    def of_function(name: str, in_a_loop: bool) -> float:
        return of_regions(functions[name], in_a_loop)

    def of_regions(operation: Any, in_a_loop: bool) -> float:
        return sum(of(x.operation, in_a_loop) for region in operation.regions for block in region.blocks for x in block)

    def of(operation: Any, in_a_loop: bool) -> float:
        if operation.name == "func.call":
            return of_function(ir.FlatSymbolRefAttr(operation.attributes["callee"]).value, in_a_loop)
        if operation.name == "stablehlo.while":
            return _turns(operation) * of_regions(operation, True)
        is_work = in_a_loop and operation.name not in ("stablehlo.dynamic_update_slice", "stablehlo.constant")
        sizes = (math.prod(x.type.shape) for x in operation.results if isinstance(x.type, ir.RankedTensorType))
        return of_regions(operation, in_a_loop) + (sum(sizes) if is_work else 0)

    return of_function("main", False)


def _turns(loop: Any) -> int:
    """The number of turns of a loop, which is known for a `scan` and guessed otherwise.

    A `scan` compares its count with a constant, and does nothing else in its condition.
    """
    condition = [x.operation for x in loop.regions[0].blocks[0]]
    is_a_scan = [x.name for x in condition] == ["stablehlo.constant", "stablehlo.compare", "stablehlo.return"]
    found = is_a_scan and re.match(r"dense<(\d+)>", str(condition[0].attributes["value"]))
    return int(found[1]) if found else _UNKNOWN_TURNS
