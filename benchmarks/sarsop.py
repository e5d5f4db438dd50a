"""The gap with no horizon, and the wall time from command to answer, beside SARSOP's in one run.

    JAXBOUNDS_CORPUS=FOLDER python benchmarks/sarsop.py PATH/TO/pomdpsol [FILE ...]

Both get the same file and the same time limit, which for both leaves out loading. jaxbounds has no
compilation cache. Any further files are run for 3 s each. It takes about four minutes.
"""

import argparse
import re
import statistics
from pathlib import Path

from measuring import IMPORT, JAXBOUNDS, certify_cold, corpus, print_heading, print_row, run_cold

from jaxbounds._src.base.text import format_interval

LONG = ["Hallway.pomdp", "Hallway2.pomdp", "TagAvoid.pomdp", "mit.pomdp", "RockSample_7_8.pomdpx"]
SHORT = ["network", "RockSample_4_4", "loadunload", "paint_95", "term3", "tiger.numeric"]
PRECISION = 1e-3
"""Both solvers stop at this gap, which is SARSOP's default."""
ROW = re.compile(r"^\s*[\d.]+\s+\d+\s+\d+\s+(\S+)\s+(\S+)\s+\S+\s+\d+\s+\d+\s*$", re.MULTILINE)


def compare(binary: Path, file: Path, seconds: float) -> None:
    """Prints a row of the table."""
    output, wall = run_cold(binary, file, "--timeout", seconds, "--precision", PRECISION)
    lower, upper = map(float, ROW.findall(output)[-1])
    ours = certify_cold(JAXBOUNDS, file, "--time-limit", seconds, "--epsilon", PRECISION)
    slack = 2e-5 * max(1, abs(upper))  # SARSOP prints six digits, and does not renormalise.
    interval = format_interval(ours["lower"], ours["upper"])
    if ours["lower"] > upper + slack or ours["upper"] < lower - slack:
        raise SystemExit(f"{file.name}: {interval} misses [{lower}, {upper}]")
    print_row(
        file.stem,
        f"{upper - lower:.3g} in {wall:.2f} s",
        f"{ours['gap']:.3g} in {ours['wall']:.2f} s",
        interval,
        f"{ours['work']:.2f} s",
        f"{ours['compile_seconds']:.1f} s",
    )


def main() -> None:
    """Prints the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="SARSOP's pomdpsol")
    parser.add_argument("files", type=Path, nargs="*", help="more models")
    arguments = parser.parse_args()
    cases = [(corpus() / name, 10) for name in LONG]
    cases += [(corpus() / f"{name}.pomdp", 5) for name in SHORT]
    print(f"Importing JAX takes {statistics.median(run_cold(*IMPORT)[1] for _ in range(5)):.2f} s.")
    print_heading("model", "SARSOP", "jaxbounds", "its interval", "its search", "its compilation")
    for file, seconds in cases + [(file.resolve(), 3) for file in arguments.files]:
        compare(arguments.binary.resolve(), file, seconds)


if __name__ == "__main__":
    main()
