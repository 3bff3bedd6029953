"""Reverse-mode derivatives of branch-free vector code, emitted while a kernel is compiled."""

from __future__ import annotations

from collections.abc import Callable

from coca_mpi.kernels.vectors import Vector

# An operand, and the function from the loss's derivative by the result to that by the operand.
Rule = tuple[object, Callable[[Vector], Vector]]


def _untraced(operand: Traced | float) -> Vector | float:
    return operand.make() if isinstance(operand, Traced) else operand


class Traced:
    """A `Vector` whose operations are recorded in `trace`, so that they can be differentiated.

    `make` emits the code for its value. `grad` is the derivative of the loss by that value, which
    `backward` accumulates and passes to `deliver` as soon as it is complete.
    """

    def __init__(
        self,
        trace: list[Traced],
        make: Callable[[], Vector],
        *rules: Rule,
        deliver: Callable[[Vector], None] | None = None,
    ) -> None:
        self.trace = trace
        self.make = make
        self.rules = rules
        self.deliver = deliver
        self.grad: Vector | None = None
        trace.append(self)

    def _result(self, value: Vector, *rules: Rule) -> Traced:
        return Traced(self.trace, lambda: value, *rules)

    def __add__(self, other: Traced | float) -> Traced:
        total = self.make() + _untraced(other)
        return self._result(total, (self, lambda grad: grad), (other, lambda grad: grad))

    def __sub__(self, other: Traced | float) -> Traced:
        return self + other * -1

    def __mul__(self, other: Traced | float) -> Traced:
        return self._result(
            self.make() * _untraced(other),
            (self, lambda grad: grad * _untraced(other)),
            (other, lambda grad: grad * self.make()),
        )

    def __truediv__(self, other: Traced) -> Traced:
        denominator = other.make()
        ratio = self.make() / denominator
        return self._result(
            ratio,
            (self, lambda grad: grad / denominator),
            (other, lambda grad: grad / denominator * ratio * -1),
        )

    def at_least(self, floor: float) -> Traced:
        value = self.make().at_least(floor)
        return self._result(value, (self, lambda grad: grad.where(value.above(floor), 0)))

    def inverse_root(self) -> Traced:
        root = self.make().inverse_root()
        return self._result(root, (self, lambda grad: grad * root * root * root * -0.5))

    def log(self) -> Traced:
        return self._result(self.make().log(), (self, lambda grad: grad / self.make()))

    def tanh(self) -> Traced:
        value = self.make().tanh()
        return self._result(value, (self, lambda grad: grad - grad * value * value))


def backward(trace: list[Traced]) -> None:
    """Emit the backward pass, starting from the results whose derivative `grad` has been set."""
    for step in reversed(trace):
        if step.grad is None:
            continue
        if step.deliver:
            step.deliver(step.grad)
        for operand, rule in step.rules:
            if isinstance(operand, Traced):
                term = rule(step.grad)
                operand.grad = term if operand.grad is None else operand.grad + term
