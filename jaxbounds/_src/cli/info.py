"""`jaxbounds info`."""

import argparse
import dataclasses

from jaxbounds._src.cli import output
from jaxbounds._src.cli.options import add_model, read_model
from jaxbounds._src.models.health import check

HELP = "describe a model and check it for faults"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declares the command's flags."""
    add_model(parser)


def run(options: argparse.Namespace) -> int:
    """Checks the model. One with a fault is bad input."""
    model = read_model(options)
    health = check(model)
    output.show(options, health, dataclasses.asdict(health) | {"action_names": model.action_names})
    return output.SUCCESS if health.ok else output.BAD_INPUT
