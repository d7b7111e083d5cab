"""What `check` finds."""

from dataclasses import dataclass
from typing import Any


@dataclass
class Finding:
    """One property: whether it seems to hold, its figure, and where it fails if it does."""

    passed: bool
    value: float
    message: str
    witness: dict[str, Any] | None = None


@dataclass(repr=False)
class Report:
    """The paper's conditions, each a `Finding`. Printing it gives them in words.

    Their values are: for `convexity`, the most that a cost is above a chord;
    for `split`, the largest change that rivals make to the noise's effect; for `gradient_bound`, B;
    for `atoms`, the largest probability of one cost; for `monotonicity`, the modulus m.
    """

    convexity: Finding
    split: Finding
    gradient_bound: Finding
    atoms: Finding
    monotonicity: Finding

    @property
    def passed(self) -> bool:
        return all(finding.passed for finding in vars(self).values())

    def __repr__(self) -> str:
        marks = {True: "pass", False: "WARNING"}
        lines = [
            f"{marks[finding.passed]:8} {name.replace('_', ' '):15} {finding.message}"
            for name, finding in vars(self).items()
        ]
        verdict = "seem to apply" if self.passed else "may not apply"
        caveat = "A pass is evidence from sampled points, and no proof."
        return "\n".join([*lines, f"The paper's guarantees {verdict}. {caveat}"])
