"""What a test asks, and who is independent: a file for each design."""

from fconn.inference.designs.base import Design, Seed
from fconn.inference.designs.groups import Groups
from fconn.inference.designs.one_sample import OneSample
from fconn.inference.designs.rows import PerSubject, aligned, block_codes, covariate_columns
from fconn.inference.designs.score import Score

__all__ = ["DESIGNS", "Design", "PerSubject", "Seed", "make_design"]

# The first design that suits a column of labels is made from it.
DESIGNS: list[type[Design]] = [Score, Groups]


def make_design(
    subjects: tuple[str, ...],
    groups: PerSubject | None,
    covariates: PerSubject | None = None,
    blocks: PerSubject | None = None,
    continuous: bool | None = None,
) -> Design:
    """The design for a label or a score per subject; without either, the test of a mean."""
    labels = None if groups is None else aligned("groups", groups, subjects, single=True).iloc[:, 0]
    codes, columns = block_codes(blocks, subjects), covariate_columns(covariates, subjects)
    if labels is None:
        return OneSample.of_everyone(columns, codes, blocks is not None)
    kind = next(kind for kind in DESIGNS if kind.suits(labels, continuous))
    return kind.of_labels(labels, columns, codes)
