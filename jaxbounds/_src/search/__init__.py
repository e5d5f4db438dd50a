"""The tree manager behind `certify`, and the certificate that it returns."""
