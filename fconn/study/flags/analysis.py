"""Options for the tests, the networks and the figures."""

import argparse
from collections.abc import Callable
from typing import Any


def add_comparison(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("comparison").add_argument
    add("--permutations", type=int, default=5000, metavar="N", help="0 for no comparison (5000)")
    add(
        "--covariates",
        nargs="+",
        action="extend",
        default=[],
        metavar="COLUMN",
        help="columns, or motion",
    )
    add("--blocks", metavar="COLUMN", help="permute only within these, such as site")
    add("--seed", type=int, default=0, metavar="N", help="for folds and permutations (0)")


def add_estimate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("estimate").add_argument
    add(
        "--estimator",
        default="surface",
        choices=["surface", "smoothed", "lag"],
        help="lag suits rest (surface)",
    )
    add("--method", default="adaptive", choices=["adaptive", "universal"], help="(adaptive)")
    add("--rule", default="soft", choices=["hard", "soft", "scad", "adaptive_lasso"], help="(soft)")
    add(
        "--threshold",
        default="cv",
        type=_word_or(float, "cv", "fdr"),
        metavar="cv|fdr|NUMBER",
        help="(cv)",
    )
    add("--sparsity", type=float, metavar="SHARE", help="a share of zeros, in place of a threshold")
    add(
        "--alpha",
        type=float,
        default=0.05,
        metavar="LEVEL",
        help="for --threshold fdr and the report (0.05)",
    )
    add("--norm", default="hs", choices=["hs", "sup"], help="Hilbert-Schmidt or supremum (hs)")
    add("--max-lag", type=int, default=5, metavar="VOLUMES", help="for the lag estimator (5)")
    add("--scale", default="subject", choices=["none", "subject", "zscore"], help="(subject)")
    add(
        "--smooth",
        type=_word_or(float, "auto"),
        metavar="SECONDS|auto",
        help="pre-smoothing bandwidth (none)",
    )
    add(
        "--n-grid",
        default="auto",
        type=_word_or(int, "auto", "full"),
        metavar="auto|full|N",
        help="time points (auto)",
    )
    add(
        "--stability",
        type=int,
        default=0,
        metavar="N",
        help="edge stability over N half-samples (0)",
    )
    add(
        "--no-sensitivity",
        dest="sensitivity",
        action="store_false",
        help="skip the refits at other smoothing",
    )


def add_formats(parser: argparse.ArgumentParser, default: list[str] | None) -> None:
    parser.add_argument(
        "--format",
        dest="formats",
        nargs="+",
        default=default,
        choices=["png", "svg", "pdf"],
        help="of the figures",
    )


def _word_or(number: Callable[[str], Any], *words: str) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            return text if text in words else number(text)
        except ValueError:
            allowed = ", ".join(words)
            raise argparse.ArgumentTypeError(
                f"expected {allowed} or a number; got {text!r}"
            ) from None

    return parse
