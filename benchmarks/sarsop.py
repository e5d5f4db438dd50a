"""Gap against time with no horizon, for jaxbounds and SARSOP on the same models in one run.

    JAXBOUNDS_CORPUS=FOLDER python benchmarks/sarsop.py PATH/TO/pomdpsol

SARSOP uses one core, and its clock counts processor time from after it has loaded the file.
jaxbounds may use every core; the table gives how many it kept busy. Its clock is wall time
without loading and compilation. It takes about ten minutes; `--only NAME` picks rows.
"""

import argparse
import csv
import os
import re
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from measuring import peak_mib, print_heading, print_row

import jaxbounds as jb
from jaxbounds import domains
from jaxbounds._src.base.text import format_interval


class Case(NamedTuple):
    """A file, each solver's seconds, and the built-in model that stands for the file, if any."""

    file: str
    ours: float
    theirs: float
    domain: Callable[[], jb.Model] | None = None


LONG = [
    Case("Hallway.pomdp", 3, 30),
    Case("Hallway2.pomdp", 3, 30),
    Case("TagAvoid.pomdp", 3, 30),
    Case("mit.pomdp", 10, 30),
    Case("RockSample_7_8.pomdpx", 10, 30, domains.rock_sample_7_8),
    Case("RockSample_11_11.pomdpx", 50, 50, domains.rock_sample_11_11),
]
SHORT = [
    Case(f"{name}.pomdp", 5, 5)
    for name in ("loadunload", "network", "paint_95", "RockSample_4_4", "term3", "tiger.numeric")
]
PRECISION = 1e-3
"""Both solvers stop at this gap, which is SARSOP's default."""
ROW = re.compile(r"^\s*([\d.]+)\s+\d+\s+\d+\s+(\S+)\s+(\S+)\s+\S+\s+\d+\s+\d+\s*$", re.MULTILINE)


def run_sarsop(binary: Path, file: Path, seconds: float) -> np.ndarray:
    """`[N, 3]` seconds, lower and upper bound, from SARSOP's printed progress."""
    command = [str(binary), str(file), "--timeout", str(seconds), "--precision", str(PRECISION)]
    with tempfile.TemporaryDirectory() as folder:
        output = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    return np.array(ROW.findall(output.stdout), float)


def compare(binary: Path, corpus: Path, case: Case) -> dict[str, np.ndarray]:
    """Prints a row of the table, and returns both solvers' traces."""
    theirs = run_sarsop(binary, corpus / case.file, case.theirs)
    model = case.domain() if case.domain else jb.load(corpus / case.file)
    busy = time.process_time()
    cert = jb.certify(model, time_limit=case.ours, epsilon=PRECISION)
    cores = (time.process_time() - busy) / cert.seconds
    seconds, lower, upper = theirs[-1]
    slack = 2e-5 * max(1, abs(upper))  # SARSOP prints six digits, and does not renormalise.
    if cert.lower > upper + slack or cert.upper < lower - slack:
        raise SystemExit(f"{case.file}: [{cert.lower}, {cert.upper}] misses [{lower}, {upper}]")
    trace = cert.trace
    matched = trace.seconds[trace.upper - trace.lower <= max(upper - lower, PRECISION)]
    print_row(
        Path(case.file).stem,
        f"{upper - lower:.3g} in {seconds:.3g} s",
        f"{cert.gap:.3g} in {cert.seconds - cert.compile_seconds:.3g} s",
        format_interval(cert.lower, cert.upper),
        f"{matched[0]:.2g} s" if matched.size else "not reached",
        f"{cert.compile_seconds:.1f} s",
        f"{cores:.1f}",
    )
    ours = np.column_stack([trace.seconds, trace.lower, trace.upper])
    return {"SARSOP": theirs, "jaxbounds": ours}


def main() -> None:
    """Prints the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="SARSOP's pomdpsol")
    parser.add_argument("--only", nargs="+", default=[""], help="rows whose names contain these")
    parser.add_argument("--traces", type=Path, default=Path(os.devnull), help="a CSV file to write")
    arguments = parser.parse_args()
    if "JAXBOUNDS_CORPUS" not in os.environ:
        parser.error("set JAXBOUNDS_CORPUS to the folder of public model files")
    corpus = Path(os.environ["JAXBOUNDS_CORPUS"]).resolve()
    columns = "SARSOP's gap", "jaxbounds' gap", "jaxbounds' interval", "time to SARSOP's gap"
    print_heading("model", *columns, "compilation", "cores busy")
    with arguments.traces.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["model", "solver", "seconds", "lower", "upper"])
        for case in LONG + SHORT:
            if any(name in case.file for name in arguments.only):
                traces = compare(arguments.binary.resolve(), corpus, case)
                for solver, trace in traces.items():
                    writer.writerows([case.file, solver, *point] for point in trace.tolist())
    print(f"\nPeak memory over all rows: {peak_mib() / 1024:.2f} GiB. Cores: {os.cpu_count()}.")


if __name__ == "__main__":
    main()
