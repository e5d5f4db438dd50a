"""A certificate as a person reads it. Every printed bound is rounded outward."""

from typing import Any

import numpy as np

from jaxbounds._src.base.display import Summary, summarise_bounds

_REASONS = {
    "converged": "the gap is closed",
    "action_found": "the best action is proven",
    "time_limit": "allow more time to narrow the gap",
    "node_limit": "allow more nodes to narrow the gap",
    "memory_limit": "allow more memory to narrow the gap",
    "precision_limit": "rounding alone leaves this gap",
    "interrupted": "the bounds so far hold",
}
_SEEN_FIRST = "the value uses what is seen before the first action; the actions below do not"
_STATES_SHOWN = 4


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
        ("status", f"{cert.status}: {cert.reason or _REASONS[cert.status]}"),
        ("belief", _describe_belief(cert.belief, cert.state_names)),
        ("problem", f"{horizon}, discount {cert.discount:.12g}, {cert.tails} tails"),
        ("work", f"{work}, and {cert.compile_seconds:.2f} s compiling"),
    )


def _describe_belief(belief: np.ndarray | None, names: tuple[str, ...] | None) -> str:
    """One line, however many states there are: the likeliest, and what the others share."""
    if belief is None:
        return "not recorded; it may not be the model's prior"
    support = np.flatnonzero(belief)
    if len(support) == len(belief) > _STATES_SHOWN and np.ptp(belief) == 0:
        return f"uniform over all {len(belief):,} states"
    ranked = support[np.argsort(-belief[support], kind="stable")]
    shown, rest = np.sort(ranked[:_STATES_SHOWN]), ranked[_STATES_SHOWN:]
    parts = [f"{names[s] if names else f'state {s}'}: {belief[s]:.6g}" for s in shown]
    if rest.size:
        parts.append(f"{rest.size:,} more: {belief[rest].sum():.6g}")
    return ", ".join(parts)
