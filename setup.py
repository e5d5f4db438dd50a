"""What pyproject.toml cannot say."""

import tempfile

from setuptools import find_packages, setup

# A `build` folder that is used again would put deleted files back into the package.
with tempfile.TemporaryDirectory() as scratch:
    setup(
        packages=[*find_packages(include=["jaxbounds", "jaxbounds.*"]), "jaxbounds.domains"],
        options={"build": {"build_base": scratch}},
    )
