"""The `jaxbounds` command."""
