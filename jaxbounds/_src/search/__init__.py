"""The tree manager behind `certify`, and the certificate that it returns."""

__all__: list[str] = []
