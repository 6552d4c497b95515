"""Libraries that only some functions need."""

from importlib import import_module
from typing import Any


def require(library: str, purpose: str) -> Any:
    """Import it, or say how to get it."""
    try:
        return import_module(library)
    except ModuleNotFoundError as error:
        if error.name != library:
            raise
        raise ModuleNotFoundError(
            f"{purpose} needs {library}, which is not installed. Run `pip install {library}`.",
            name=library,
        ) from None


def data_frame(*contents: Any, **options: Any) -> Any:
    """A `pandas.DataFrame`."""
    return require("pandas", "to_dataframe").DataFrame(*contents, **options)
