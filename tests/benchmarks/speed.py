"""Speed and memory, with baselines from the same run. Run it on an idle machine:

    python -m tests.benchmarks.speed [SECTION ...] [--scratch FOLDER] [--tiny]

The table goes to standard output, and what the measured commands print to standard error.
"""

import argparse
import os
import platform
import sys
import tempfile
import time
import traceback
from pathlib import Path

import numpy as np

from tests.benchmarks.sections import fits, images, permutations, studies
from tests.benchmarks.sections.measuring import UnavailableError, row, size

USUAL = (
    studies.startup,
    fits.kernel,
    fits.fit_memory,
    fits.nyu_fits,
    permutations.nyu_tests,
    permutations.wider_tests,
    permutations.surface_products,
    permutations.pearson_peer,
    permutations.tenfold,
    studies.abide,
    studies.movie,
    studies.many_regions,
    studies.biobank,
)
BY_NAME_ONLY = (
    studies.prepare,
    fits.grid,
    fits.large_fit,
    fits.smoother,
    permutations.large_surface_test,
    images.extraction,
)
SECTIONS = {section.__name__: section for section in (*USUAL, *BY_NAME_ONLY)}


def parse():
    def listed(title, sections):
        return "\n".join([title, *(f"  {s.__name__:20}{s.__doc__}" for s in sections), ""])

    parser = argparse.ArgumentParser(
        description=__doc__,
        allow_abbrev=False,
        epilog=listed("default sections:", USUAL) + listed("\nrun only by name:", BY_NAME_ONLY),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help="as listed below")
    add("--scratch", type=Path, help="keep and reuse synthetic tables and results here (11 GB)")
    add("--subjects", type=int, default=size(10_000, 32), help="in the biobank (default: 10000)")
    add("--tiny", action="store_true", help="only see that every section runs; times mean nothing")
    settings = parser.parse_args()
    if unknown := set(settings.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(unknown)}")
    return settings


def main():
    settings, failed = parse(), False
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, "
        f"NumPy {np.__version__}, OMP_NUM_THREADS {os.environ.get('OMP_NUM_THREADS', 'unset')}\n"
    )
    print("| work | measured | baseline | ratio | target |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as temporary:
        settings.scratch = (settings.scratch or Path(temporary)).resolve()
        usual = SECTIONS.values() if settings.tiny else USUAL
        for section in [SECTIONS[name] for name in settings.sections] or usual:
            start = time.perf_counter()
            try:
                section(settings)
            except UnavailableError as error:
                row(section.__name__, f"not run: {error}")
            except Exception:  # The other sections are still worth their minutes.
                traceback.print_exc()
                row(section.__name__, "FAILED")
                failed = True
            print(f"{section.__name__} took {time.perf_counter() - start:.0f} s", file=sys.stderr)
    return failed


if __name__ == "__main__":
    sys.exit(main())
