"""Time and memory to load model files, and to refuse those past a limit.

    JAXBOUNDS_CORPUS=FOLDER python benchmarks/loading.py

Each file is loaded once, in a process of its own, after `import jaxbounds`. Loading compiles
nothing. If JAXBOUNDS_SARSOP names SARSOP's `pomdpsol`, `--sarsop` also times its loading of the
public files, which takes minutes.
"""

import argparse
import gzip
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from measuring import peak_mib, print_heading, print_row

ACTIONS = 4
MOVES = ((0, 0.5), (1, 0.25), (7, 0.25))


class Measurement(NamedTuple):
    """One call of `load`. Memory is in MiB."""

    seconds: float
    peak: float
    added: float
    outcome: str


def measure_here(path: str) -> Measurement:
    """Loads a file in this process."""
    import jaxbounds as jb

    before, start = peak_mib(), time.perf_counter()
    try:
        outcome = f"{jb.load(path).num_states:,} states"
    except jb.ModelError as error:
        outcome = "refused: " + str(error).removeprefix(f"{path}: ").split(";")[0]
    return Measurement(time.perf_counter() - start, peak_mib(), peak_mib() - before, outcome)


def measure(path: Path) -> Measurement:
    """Loads a file in a new process."""
    command = [sys.executable, __file__, "--file", str(path)]
    return Measurement(
        *json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    )


def sarsop_seconds(path: Path, folder: Path) -> str:
    """The loading time that SARSOP reports."""
    command = [
        os.path.abspath(os.environ["JAXBOUNDS_SARSOP"]),
        str(path.resolve()),
        "--timeout",
        "1",
    ]
    output = subprocess.run(command, cwd=folder, capture_output=True, text=True).stdout
    found = re.search(r"loading time\s*:\s*([\d.]+)", output)
    return found[1] if found else "refused"


def ring_pomdp(size: int) -> str:
    """A ring of states with three successors each, one entry a line."""
    lines = [f"discount: 0.95\nstates: {size}\nactions: {ACTIONS}\nobservations: 2"]
    for state in range(size):
        lines.append(f"O: * : {state} : {state % 2} 1.0")
        for action in range(ACTIONS):
            lines += [f"T: {action} : {state} : {(state + k) % size} {p}" for k, p in MOVES]
            lines.append(f"R: {action} : {state} : * : * {state % 5}")
    return "\n".join(lines)


def ring_pomdpx(size: int) -> str:
    """The same model as POMDPX."""

    def table(kind: str, variable: str, parents: str, entries: list[tuple[str, object]]) -> str:
        numbers = "ValueTable" if kind == "Func" else "ProbTable"
        body = "".join(
            f"<Entry><Instance>{where}</Instance><{numbers}>{value}</{numbers}></Entry>\n"
            for where, value in entries
        )
        scope = f"<Var>{variable}</Var><Parent>{parents}</Parent>"
        return f"<{kind}>{scope}<Parameter>{body}</Parameter></{kind}>"

    pairs = [(action, state) for state in range(size) for action in range(ACTIONS)]
    start = table("CondProb", "x", "null", [("-", "uniform")])
    moves = table(
        "CondProb",
        "y",
        "a x",
        [(f"a{a} s{s} s{(s + k) % size}", p) for a, s in pairs for k, p in MOVES],
    )
    signals = table("CondProb", "z", "y", [(f"s{s} o{s % 2}", 1.0) for s in range(size)])
    rewards = table("Func", "r", "a x", [(f"a{a} s{s}", s % 5) for a, s in pairs])
    return f"""<pomdpx version="1.0"><Discount>0.95</Discount><Variable>
        <StateVar vnamePrev="x" vnameCurr="y"><NumValues>{size}</NumValues></StateVar>
        <ActionVar vname="a"><NumValues>{ACTIONS}</NumValues></ActionVar>
        <ObsVar vname="z"><NumValues>2</NumValues></ObsVar><RewardVar vname="r"/></Variable>
        <InitialStateBelief>{start}</InitialStateBelief>
        <StateTransitionFunction>{moves}</StateTransitionFunction>
        <ObsFunction>{signals}</ObsFunction><RewardFunction>{rewards}</RewardFunction></pomdpx>"""


def public_files(corpus: Path, folder: Path, with_sarsop: bool) -> None:
    """Every model in the corpus."""
    print_heading(
        "file", "outcome", "seconds", "peak MiB", *["SARSOP seconds"] * with_sarsop, labels=2
    )
    for path in sorted(corpus.iterdir(), key=lambda path: path.name.lower()):
        if path.suffix.lower() in (".pomdp", ".pomdpx"):
            run = measure(path)
            peer = [sarsop_seconds(path, folder)] if with_sarsop else []
            print_row(path.name, run.outcome, f"{run.seconds:.3f}", f"{run.peak:.0f}", *peer)


def growth(folder: Path) -> None:
    """Each format at one size and at ten times that."""
    print_heading(
        "format", "model", "file MiB", "seconds", "added MiB", "time ×", "memory ×", labels=2
    )
    writers: dict[str, Callable[[int], str]] = {".pomdp": ring_pomdp, "POMDPX": ring_pomdpx}
    for name, write in writers.items():
        runs = []
        for size in (2_000, 20_000):
            mib = (folder / "ring").write_text(write(size)) / 2**20
            runs.append(run := measure(folder / "ring"))
            ratios = run.seconds / runs[0].seconds, run.added / max(runs[0].added, 1)
            figures = (f"{mib:.1f}", f"{run.seconds:.2f}", f"{run.added:.0f}")
            print_row(name, run.outcome, *figures, *(f"{ratio:.1f}" for ratio in ratios))


def refusals(folder: Path) -> None:
    """Short files that ask for too much."""
    print_heading("file", "seconds", "outcome", labels=3)
    header = "discount: 0.9 actions: 2 observations: 2 states:"
    files = {
        "10^11 states": f"{header} 100000000000 T: * identity".encode(),
        "10^11 values": ring_pomdpx(9).replace(">9<", ">100000000000<").encode(),
        "a uniform T over 10^5 states": f"{header} 100000 T: * uniform".encode(),
        "600 MiB in one gzip stream": gzip.compress(b" " * 600 * 2**20, 1),
        "4 GiB in 256 gzip streams": gzip.compress(b" " * 2**24) * 2**8,
    }
    for name, content in files.items():
        (folder / "vast").write_bytes(content)
        run = measure(folder / "vast")
        print_row(name, f"{run.seconds:.3f}", run.outcome)


def main() -> None:
    """Prints the three tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sarsop", action="store_true", help="time SARSOP on the public files")
    parser.add_argument("--file", help="measure this file alone, and print JSON")
    options = parser.parse_args()
    if options.sarsop and not os.environ.get("JAXBOUNDS_SARSOP"):
        parser.error("--sarsop needs JAXBOUNDS_SARSOP to name SARSOP's pomdpsol")
    if options.file:
        print(json.dumps(measure_here(options.file)))
        return
    with tempfile.TemporaryDirectory() as scratch:
        if corpus := os.environ.get("JAXBOUNDS_CORPUS"):
            public_files(Path(corpus), Path(scratch), options.sarsop)
        else:
            print("JAXBOUNDS_CORPUS is not set, so no public file is timed.")
        growth(Path(scratch))
        refusals(Path(scratch))


if __name__ == "__main__":
    main()
