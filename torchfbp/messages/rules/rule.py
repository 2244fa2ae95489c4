"""What the equations need from a rule: how one edge turns a cavity into a message.

    m_{a→b}(y) ∝ Σ_x exp(κ_ab(x, y) + c_{a→b}(x))

A cavity c, a message and a field are each D numbers that stand for K log-weights.
"""

from typing import Self

from torch import Tensor

from torchfbp.messages.logspace import normalise_pairs


class Rule:
    """`kappa` is θ / r, in the shape of the model's coupling."""

    is_exact = True  # False for a kernel whose `send` can differ by more than rounding
    can_run_away = False  # whether undamped sweeps can end too far off for damped ones to return

    def __init__(self, kappa: Tensor, num_states: int) -> None:
        self.kappa, self.num_states = kappa, num_states

    def with_kappa(self, kappa: Tensor) -> Self:
        """The same rule on another tensor of the same values."""
        return type(self)(kappa, self.num_states)

    def in_place_of(self, rule: "Rule") -> "Rule":
        """For a kernel: itself on the tensors of the definition's `rule`."""
        return self.with_kappa(rule.kappa)

    def log_tables(self) -> Tensor:
        """κ(x, y): [K, K, E], or [K, K, 1] if all edges share one."""
        raise NotImplementedError

    def send(self, cavity: Tensor) -> Tensor:
        """The message that leaves each edge end, from the cavity [D, 2, E] there."""
        raise NotImplementedError

    def send_max(self, cavity: Tensor) -> Tensor:
        """`send`, with a maximum in place of the sum."""
        raise NotImplementedError

    def log_sums(self, log_weights: Tensor) -> Tensor:
        """log Σ_x exp(κ(x, y) + w(x)), unnormalised, for w [K, 2, E] at the sending ends."""
        raise NotImplementedError

    def slopes(self, cavity: Tensor) -> Tensor:
        """∂ send / ∂ cavity, [D out, D in, 2, E]."""
        raise NotImplementedError

    def slope_blocks(self, cavity: Tensor) -> list[Tensor]:
        """The diagonal blocks of ∂ (arriving message) / ∂ cavity, in stacks of equal size.

        Rows and columns run over the edges, within an edge over its ends, and then over D.
        """
        slopes, d = self.slopes(cavity).permute(2, 3, 0, 1), len(cavity)
        blocks = slopes.new_zeros(cavity.shape[2], 2 * d, 2 * d)
        blocks[:, :d, d:], blocks[:, d:, :d] = slopes[1], slopes[0]
        return [blocks]

    def joint_beliefs(self, log_cavities: Tensor) -> Tensor:
        """B_ab(x, y) ∝ exp(κ_ab(x, y) + c_{a→b}(x) + c_{b→a}(y)), [K, K, E]."""
        first, second = log_cavities[:, None, 0], log_cavities[None, :, 1]
        return normalise_pairs(self.log_tables() + first + second)

    def count_each_factor_once(self, values: Tensor) -> Tensor:
        """Values [E], changed so that their sum has one for each edge or factor: its largest."""
        return values

    def strength(self) -> Tensor:
        """For each edge, the most that `send` can stretch the distance between two cavities."""
        raise NotImplementedError

    @staticmethod
    def weighted(messages: Tensor, weight: Tensor) -> Tensor:
        """r · u."""
        raise NotImplementedError

    @staticmethod
    def subtractable(messages: Tensor) -> Tensor:
        """The messages, changed so that taking them from a sum of theirs gives no NaN."""
        raise NotImplementedError

    @staticmethod
    def as_states(values: Tensor) -> Tensor:
        """[D, ...] as log-weights [K, ...]."""
        raise NotImplementedError

    @staticmethod
    def from_states(values: Tensor) -> Tensor:
        """The inverse of `as_states`, up to a constant."""
        raise NotImplementedError

    @staticmethod
    def beliefs(fields: Tensor) -> Tensor:
        """Probabilities [K, ...] from fields [D, ...]."""
        raise NotImplementedError

    @staticmethod
    def log_beliefs(fields: Tensor) -> Tensor:
        raise NotImplementedError

    @staticmethod
    def node_terms(field: Tensor, incoming: Tensor) -> Tensor:
        """log z_a, [N]: the normaliser of the belief with the field `field + incoming`."""
        raise NotImplementedError
