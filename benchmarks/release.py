"""The whole `certify` command beside that of another version, with the same defaults for both.

    JAXBOUNDS_CORPUS=FOLDER python benchmarks/release.py PATH/TO/OTHER/bin/jaxbounds [FILE ...]

Any further files are run for 5 s each. No run has a compilation cache. It takes about six minutes.
"""

import argparse
import statistics
from pathlib import Path

from measuring import IMPORT, JAXBOUNDS, certify_cold, corpus, print_heading, print_row, run_cold

# The file, the horizon, the seconds, and the largest share of the other's gap that is aimed at.
CASES: list[tuple[str, int | None, float, float | None]] = [
    ("Hallway.pomdp", None, 10, 0.4),
    ("Hallway2.pomdp", None, 10, 0.45),
    ("TagAvoid.pomdp", None, 10, 0.75),
    ("mit.pomdp", None, 10, 0.8),
    ("network.pomdp", None, 10, 0.8),
    ("RockSample_7_8.pomdpx", None, 10, 0.8),
    ("Hallway.pomdp", 100, 5, 0.15),
    ("Hallway2.pomdp", 100, 5, 0.3),
    ("TagAvoid.pomdp", 100, 5, 0.55),
    ("RockSample_4_4.pomdp", 100, 5, None),
    ("4x4.pomdp", 200, 5, None),
    ("Hallway.pomdp", None, 2, 1),
    ("TagAvoid.pomdp", None, 2, 1),
    ("mit.pomdp", None, 2, 1),
]


def compare(
    other: str, file: Path, horizon: int | None, seconds: float, aim: float | None
) -> float:
    """Prints a row, and returns our share of the other's gap."""
    flags = ["--time-limit", seconds, *(["--horizon", horizon] if horizon else [])]
    theirs, ours = (certify_cold(program, file, *flags) for program in ([other], JAXBOUNDS))
    if ours["lower"] > theirs["upper"] or theirs["lower"] > ours["upper"]:
        raise SystemExit(f"{file.name}: the two intervals do not overlap")
    share = ours["gap"] / theirs["gap"]
    runs = (
        f"{run['gap']:.3g} in {run['work']:.1f} s ({run['wall']:.1f} s)" for run in (theirs, ours)
    )
    print_row(file.stem, horizon or "none", *runs, f"{share:.2g}", aim or "")
    return share


def main() -> None:
    """Prints the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the other version's command")
    parser.add_argument("files", type=Path, nargs="*", help="more models, with no horizon")
    arguments = parser.parse_args()
    other = str(arguments.other.absolute())
    print(f"Importing JAX takes {statistics.median(run_cold(*IMPORT)[1] for _ in range(5)):.2f} s.")
    print_heading("model", "horizon", "the other's gap", "ours", "share", "target")
    for name, horizon, seconds, aim in CASES:
        compare(other, corpus() / name, horizon, seconds, aim)
    if shares := [compare(other, file.resolve(), None, 5, None) for file in arguments.files]:
        mean = statistics.geometric_mean(shares)
        print(f"\nThe further files' shares have a geometric mean of {mean:.2g}.")


if __name__ == "__main__":
    main()
