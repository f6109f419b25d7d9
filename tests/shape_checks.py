"""The run-time checker of the source's annotations."""

from beartype import BeartypeConf, beartype


def checked(function):
    """Check the arguments and results that are annotated with a shape, and leave the others.

    Tests pass wrong types on purpose, and must then meet the errors that users meet.
    """
    if function.__name__ == "__init__":  # JAX rebuilds pytrees with stand-ins for their arrays
        return function
    hints = getattr(function, "__annotations__", {})
    for name in [name for name, hint in hints.items() if "jaxtyping" not in repr(hint)]:
        del hints[name]
    return beartype(conf=BeartypeConf(is_pep484_tower=True))(function)
