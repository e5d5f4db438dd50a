"""The implementation. Nothing here is public; docs/architecture.md gives the layers."""
