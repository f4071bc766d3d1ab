"""Find what XLA may compile wrongly once it is made to keep each `optimization_barrier`.

A barrier's result is its operand's own memory. XLA lets a loop write its result over an array that it reads element
by element, and may overlook that it also reads that memory in another order, through a barrier. `x + shift(barrier(x))`
then copies the first element into all the others.
"""

import re

from imisjax.kernels import IDLE_CALL

_COMPUTATION = re.compile(r"^(?:ENTRY )?%?(\S+) \([^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%?(\S+) = (\(.*?\)|\S+) ([a-z-]+)\(([^)]*)\)(.*)$", re.MULTILINE)
_REORDERS = re.compile(r" (?:gather|slice|dynamic-slice|pad|reverse|transpose|concatenate|reduce|reduce-window)\(")


def hazards(compiled: str) -> list[str]:
    """The loops, in a compiled program's text, that read one array under two names and could be written over it."""
    bodies, found = dict(_COMPUTATION.findall(compiled)), []
    for body in (body for body in bodies.values() if "opt-barrier(" in body or IDLE_CALL in body):
        memory: dict[str, str | list] = {}
        shapes = {}
        for name, shape, kind, inside, rest in _INSTRUCTION.findall(body):
            operands = re.findall(r"%([\w.-]+)", inside)
            held = [memory.get(x) or x for x in map(str, operands)]
            shapes[name] = shape
            is_idle = kind == "call" and IDLE_CALL in rest
            if kind == "tuple" or (is_idle and len(held) > 1):
                memory[name] = held
            elif kind == "opt-barrier" or is_idle:
                memory[name] = held[0]
            elif kind == "get-tuple-element" and isinstance(held[0], list):
                memory[name] = held[0][int(re.findall(r"index=(\d+)", rest)[0])]
            elif kind == "fusion":
                alike = [str(memory.get(x, x)) for x in set(operands) if shapes.get(x) == shape]
                loop = bodies.get(re.findall(r"calls=%?([\w.-]+)", rest)[0], "")
                if len(set(alike)) < len(alike) and _REORDERS.search(loop):
                    found.append(name)
    return found
