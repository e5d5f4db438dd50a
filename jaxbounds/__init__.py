"""Deterministic anytime bounds on the optimal value of a discrete POMDP.

The names in `__all__`, listed in `_src/api.py`, and the submodules `domains`, `paper`, `planning`,
`plots`, `policies` and `study` are the whole public interface.
"""

from jaxbounds._src.base import checkout as _checkout

_checkout.find_domains_beside(__path__[0])

# The names load at their first use. So the command takes charge of Ctrl-C before JAX is imported,
# and imports only what it needs. Even `typing` would come too early.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from jaxbounds._src.api import *  # noqa: F403
    from jaxbounds._src.api import __all__ as __all__
else:

    def __getattr__(name: str) -> object:
        if name == "__all__" or not name.startswith("_"):
            from jaxbounds._src.base import interrupts

            with interrupts.deferred():
                from jaxbounds._src import api
            for public in ("__all__", *api.__all__):
                globals().setdefault(public, getattr(api, public))
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})


del TYPE_CHECKING
