"""Options for the tests, the networks and the figures."""

import argparse
from collections.abc import Callable
from typing import Any

TESTS = ("coupling", "surface", "lag", "pearson", "time")
MAX_LAG = 5


def add_comparison(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("tests").add_argument
    add(
        "--tests",
        nargs="+",
        action="extend",
        choices=TESTS,
        metavar="TEST",
        help="which tests to run. Of the groups or the score: coupling (steady, delayed and "
        "changing), surface (whole covariance functions), lag (covariance by lag), pearson. Of "
        "everyone: time (does coupling change over the scan?). Default: coupling, pearson, "
        "surface (lag with --estimator lag), and time if the scans look time-locked",
    )
    add(
        "--contrast",
        metavar='"A - B"',
        help="test whether coupling differs between two conditions of a task; unlabelled time is "
        "called baseline (default: none)",
    )
    add(
        "--events",
        metavar="PATH",
        help="the conditions' onsets and durations (default: each scan's BIDS events.tsv)",
    )
    add(
        "--permutations",
        type=int,
        default=5000,
        metavar="N",
        help="permutations in each test; 0 runs no test (default: 5000)",
    )
    add(
        "--covariates",
        nargs="+",
        action="extend",
        default=[],
        metavar="COLUMN",
        help="adjust the tests for these columns of the participants table; motion is mean "
        "framewise displacement (default: none)",
    )
    add(
        "--blocks",
        metavar="COLUMN",
        help="exchange subjects only within the values of this column, such as site "
        "(default: exchange all)",
    )
    add(
        "--alpha",
        type=float,
        default=0.05,
        metavar="LEVEL",
        help="the error rate at which findings are reported, and that of --threshold fdr "
        "(default: 0.05)",
    )
    add(
        "--seed",
        type=int,
        default=0,
        metavar="N",
        help="seed of the permutations, folds and subsamples (default: 0)",
    )


def add_estimate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("each group's network").add_argument
    add(
        "--estimator",
        default="surface",
        choices=["surface", "smoothed", "lag", "shrunk", "precision"],
        help="surface: covariance between every two times, for time-locked scans; smoothed: the "
        "same through a smoother; lag: covariance by lag, for rest; shrunk: surfaces with less "
        "noise; precision: direct connections only (default: surface)",
    )
    add(
        "--method",
        default="adaptive",
        choices=["adaptive", "universal"],
        help="adaptive judges each edge against its own variability, universal holds all to one "
        "size (default: adaptive)",
    )
    add(
        "--rule",
        default="soft",
        choices=["hard", "soft", "scad", "adaptive_lasso"],
        help="how edges above the threshold are shrunk: hard not at all, soft all alike, scad and "
        "adaptive_lasso the weak ones most (default: soft)",
    )
    add(
        "--threshold",
        default="cv",
        type=_word_or(float, "cv", "fdr"),
        metavar="cv|fdr|NUMBER",
        help="which edges to keep: by cross-validation, by false discovery rate at --alpha, or "
        "those whose statistic exceeds a number (default: cv)",
    )
    add(
        "--sparsity",
        type=float,
        metavar="SHARE",
        help="set this share of the matrix to zero, such as 0.85 (default: as --threshold says)",
    )
    add(
        "--norm",
        default="hs",
        choices=["hs", "sup"],
        help="an edge's size: the root mean square of its surface (hs, Hilbert-Schmidt) or its "
        "largest absolute value (sup) (default: hs)",
    )
    add(
        "--max-lag",
        type=int,
        default=MAX_LAG,
        metavar="VOLUMES",
        help=f"the longest lag of the lag estimator and the lag test (default: {MAX_LAG})",
    )
    add(
        "--scale",
        default="subject",
        choices=["none", "subject", "zscore"],
        help="demean each curve, then divide by one factor per subject or per curve (zscore); "
        "none leaves the signals as read (default: subject)",
    )
    add(
        "--smooth",
        type=_word_or(float, "auto"),
        metavar="SECONDS|auto",
        help="first smooth each curve over time, with this bandwidth or one chosen from the data "
        "(default: no smoothing)",
    )
    add(
        "--n-grid",
        default="auto",
        type=_word_or(int, "auto", "full"),
        metavar="auto|full|N",
        help="time points along each side of a surface; auto takes fewer than the scan has where "
        "the signals are slow enough (default: auto)",
    )
    add(
        "--stability",
        type=int,
        default=0,
        metavar="N",
        help="count how often each edge returns in N random halves of its group (default: 0)",
    )
    add(
        "--no-sensitivity",
        dest="sensitivity",
        action="store_false",
        help="skip the refits that show how the number of edges moves with smoothing",
    )


def add_formats(parser: argparse.ArgumentParser, default: list[str] | None) -> None:
    parser.add_argument(
        "--format",
        dest="formats",
        nargs="+",
        default=default,
        choices=["png", "svg", "pdf"],
        help="file formats of the figures (default: "
        + (" ".join(default) if default else "those of the run")
        + ")",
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
