"""A certificate as a person reads it. Every printed bound is rounded outward."""

from typing import Any

from jaxbounds._src.base.display import Summary, summarise_bounds

_REASONS = {
    "converged": "the gap is closed",
    "action_found": "the best action is proven",
    "time_limit": "allow more time to narrow the gap",
    "node_limit": "allow more nodes to narrow the gap",
    "memory_limit": "allow more memory to narrow the gap",
    "interrupted": "the bounds so far hold",
}
_SEEN_FIRST = "the value uses what is seen before the first action; the actions below do not"


def summarise(cert: Any) -> Summary:
    """The rows that a terminal and a notebook show."""
    horizon = "no horizon" if cert.horizon is None else f"horizon {cert.horizon}"
    work = f"{cert.nodes:,} nodes in {cert.seconds - cert.compile_seconds:.2f} s"
    return summarise_bounds(
        cert,
        "optimal value",
        cert.action_names,
        cert.ruled_out,
        *([("note", _SEEN_FIRST)] if len(cert.policy.start_node) > 1 else []),
        ("status", f"{cert.status}: {_REASONS[cert.status]}"),
        ("problem", f"{horizon}, discount {cert.discount:.12g}, {cert.tails} tails"),
        ("work", f"{work}, and {cert.compile_seconds:.2f} s compiling"),
    )
