"""Derivatives of straight vector code, in reverse mode, written out when the code is generated."""

from collections.abc import Callable
from typing import Any

from coca_mpi.kernels.vectors import Vector

Rule = tuple[Any, Callable[[Vector], Vector]]  # an operand, and from the result's `by` to its own


def _plain(operand: "Traced | float") -> Any:
    return operand.make() if isinstance(operand, Traced) else operand


class Traced:
    """Stands in for the `Vector` that `make` gives, and notes on a `trace` what it came from.

    `by` is a loss's derivative by it. `deliver` is given that as soon as it is whole.
    """

    def __init__(
        self,
        trace: list["Traced"],
        make: Callable[[], Vector],
        *rules: Rule,
        deliver: Callable[[Vector], None] | None = None,
    ) -> None:
        self.trace = trace
        self.make = make
        self.rules = rules
        self.deliver = deliver
        self.by: Vector | None = None
        trace.append(self)

    def _result(self, value: Vector, *rules: Rule) -> "Traced":
        return Traced(self.trace, lambda: value, *rules)

    def __add__(self, other: "Traced | float") -> "Traced":
        total = self.make() + _plain(other)
        return self._result(total, (self, lambda by: by), (other, lambda by: by))

    def __sub__(self, other: "Traced | float") -> "Traced":
        return self + other * -1

    def __mul__(self, other: "Traced | float") -> "Traced":
        rules = (self, lambda by: by * _plain(other)), (other, lambda by: by * self.make())
        return self._result(self.make() * _plain(other), *rules)

    def __truediv__(self, other: "Traced") -> "Traced":
        below = other.make()
        ratio = self.make() / below
        rules = (self, lambda by: by / below), (other, lambda by: by / below * ratio * -1)
        return self._result(ratio, *rules)

    def at_least(self, floor: float) -> "Traced":
        value = self.make().at_least(floor)
        return self._result(value, (self, lambda by: by.where(value.above(floor), 0)))

    def inverse_root(self) -> "Traced":
        root = self.make().inverse_root()
        return self._result(root, (self, lambda by: by * root * root * root * -0.5))

    def log(self) -> "Traced":
        return self._result(self.make().log(), (self, lambda by: by / self.make()))

    def tanh(self) -> "Traced":
        value = self.make().tanh()
        return self._result(value, (self, lambda by: by - by * value * value))


def retrace(trace: list[Traced]) -> None:
    """Emit the way back, from those whose `by` has been set."""
    for step in reversed(trace):
        if step.by is None:
            continue
        if step.deliver:
            step.deliver(step.by)
        for operand, rule in step.rules:
            if isinstance(operand, Traced):
                term = rule(step.by)
                operand.by = term if operand.by is None else operand.by + term
