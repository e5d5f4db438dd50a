"""A certificate as a person reads it."""

import html
from typing import Any


def certificate_text(cert: Any) -> str:
    """For a terminal."""
    return f"value in [{cert.lower!r}, {cert.upper!r}] ({cert.status})"


def certificate_html(cert: Any) -> str:
    """For a notebook."""
    return f"<pre>{html.escape(certificate_text(cert))}</pre>"
