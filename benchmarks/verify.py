"""How long `verify` takes after a 10 s search, and how large the saved certificate is.

JAXBOUNDS_CORPUS=folder/of/models python benchmarks/verify.py
"""

import functools
import os
import tempfile
from pathlib import Path

from measuring import print_heading, print_row, timed

import jaxbounds as jb
from jaxbounds import domains

SECONDS = 10
SHOWN = {
    "Hallway.pomdp": (None, 5, 100),
    "Hallway2.pomdp": (None,),
    "TagAvoid.pomdp": (None, 15),
    "mit.pomdp": (None,),
    "RockSample_7_8.pomdpx": (None,),
    "RockSample_11_11.pomdpx": (None,),
}
"""These get a row for each horizon. All other files of the folder share one."""
MALFORMED = ("floatreset.pomdp",)


def measure(
    model: jb.Model, horizon: int | None, exact: bool = False
) -> tuple[int, int, bool, float]:
    """The graph's nodes, the file's bytes, whether that file is borne out, and in what time."""
    cert = jb.certify(model, horizon=horizon, time_limit=SECONDS)
    with tempfile.TemporaryDirectory() as folder:
        jb.save_result(cert, path := Path(folder) / "certificate")
        size, loaded = path.stat().st_size, jb.load_result(path, model)
    assert isinstance(loaded, jb.Certificate)
    assert loaded.graph is not None
    check, seconds = timed(functools.partial(jb.verify, model, loaded, exact=exact))
    return loaded.graph.num_nodes, size, check.ok, seconds


def show(name: str, horizon: int | None, nodes: int, size: int, ok: bool, seconds: float) -> None:
    figures = f"{nodes:,}", f"{size / 2**10:,.0f}", "yes" if ok else "NO", f"{seconds:.2f}"
    print_row(name, horizon or "none", *figures)


def main() -> None:
    corpus = Path(os.environ["JAXBOUNDS_CORPUS"])
    print_heading("model", "horizon", "nodes", "file KiB", "borne out", "seconds")
    for name, horizons in SHOWN.items():
        for horizon in horizons:
            show(Path(name).stem, horizon, *measure(jb.load(corpus / name), horizon))
    paths = [x for x in corpus.iterdir() if "pomdp" in x.suffix.lower() and x.name not in SHOWN]
    models = (jb.load(path) for path in sorted(paths) if path.name not in MALFORMED)
    rows = [measure(model, None if model.discount < 1 else 30) for model in models]
    nodes, sizes, oks, times = zip(*rows, strict=True)
    show(f"the worst of {len(rows)} more", None, max(nodes), max(sizes), all(oks), max(times))
    show("Laser Tag", None, *measure(domains.laser_tag(), None))
    for horizon in (15, None):
        show("Tiger, in fractions", horizon, *measure(domains.tiger(), horizon, exact=True))


if __name__ == "__main__":
    main()
