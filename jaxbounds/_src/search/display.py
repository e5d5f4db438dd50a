"""A certificate as a person reads it. Every printed bound is rounded outward."""

from typing import Any

from jaxbounds._src.base import text

_REASONS = {
    "converged": "the gap is closed",
    "action_found": "the best action is proven",
    "time_limit": "allow more time to narrow the gap",
    "node_limit": "allow more nodes to narrow the gap",
    "memory_limit": "allow more memory to narrow the gap",
    "interrupted": "the bounds so far hold",
}
_SEEN_FIRST = "the value uses what is seen before the first action; the actions below do not"
_SUMMARY_ALIGN, _ACTIONS_ALIGN = "<<", "<>><"


def certificate_text(cert: Any) -> str:
    """For a terminal."""
    summary = text.text_table(_summary(cert), _SUMMARY_ALIGN)
    return f"{summary}\n\n{text.text_table(_actions(cert), _ACTIONS_ALIGN)}"


def certificate_html(cert: Any) -> str:
    """For a notebook."""
    summary = text.html_table(_summary(cert), _SUMMARY_ALIGN, header=False)
    return summary + text.html_table(_actions(cert), _ACTIONS_ALIGN)


def _summary(cert: Any) -> list[tuple[str, str]]:
    standing = "proven best" if cert.proven else "not proven best"
    horizon = "no horizon" if cert.horizon is None else f"horizon {cert.horizon}"
    work = cert.seconds - cert.compile_seconds
    seen_first = [("note", _SEEN_FIRST)] if len(cert.policy.start_node) > 1 else []
    return [
        ("optimal value", text.format_interval(cert.lower, cert.upper)),
        ("gap", text.format_gap(cert.gap)),
        ("action", f"{cert.action_names[cert.action]} ({standing})"),
        ("regret", f"it loses at most {text.format_gap(cert.regret)} to any other action"),
        *seen_first,
        ("status", f"{cert.status}: {_REASONS[cert.status]}"),
        ("problem", f"{horizon}, discount {cert.discount:.12g}, {cert.tails} tails"),
        (
            "work",
            f"{cert.nodes:,} nodes in {work:.2f} s, and {cert.compile_seconds:.2f} s compiling",
        ),
    ]


def _actions(cert: Any) -> list[tuple[str, ...]]:
    verdicts = ["ruled out" if out else "" for out in cert.ruled_out]
    verdicts[cert.action] = "chosen"
    intervals = map(text.format_bounds, cert.action_lower, cert.action_upper)
    rows = zip(cert.action_names, intervals, verdicts, strict=True)
    return [("action", "lower", "upper", ""), *((name, *ends, word) for name, ends, word in rows)]
