"""What the library raises and warns with."""


class ModelError(ValueError):
    """A model, or the file that holds it, is not a valid POMDP. The message names the cause."""


class ModelWarning(UserWarning):
    """A model was usable only after a change, such as renormalising a row."""
