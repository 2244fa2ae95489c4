"""Rules for couplings so moderate that messages can leave the log domain without overflow."""

from typing import Self

from torch import Tensor

from torchfbp.messages.rules.rule import Rule

Span = tuple[float, float]  # the least and the greatest value


class ModerateRule(Rule):
    """A subclass of a rule from `messages/`, valid where κ has a `span` that it `suits`."""

    def __init__(self, kappa: Tensor, num_states: int, span: Span) -> None:
        super().__init__(kappa, num_states)
        self.span, self.largest = span, max(-span[0], span[1])

    @staticmethod
    def suits(span: Span) -> bool:
        raise NotImplementedError

    def with_kappa(self, kappa: Tensor) -> Self:
        return type(self)(kappa, self.num_states, self.span)
