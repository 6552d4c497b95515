"""HTML, from the jinja2 templates in this folder. Whatever they are given stays plain text."""

from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from mfabc_hpc import __version__
from mfabc_hpc.common.wording import printable


def render(template: str, **values: object) -> str:
    """Fill in the template of that name."""
    return _environment().get_template(template).render(version=__version__, **values)


@cache
def _environment() -> Environment:
    return Environment(
        loader=PackageLoader("mfabc_hpc.report"),
        autoescape=True,
        finalize=_visible,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def _visible(value: object) -> object:
    """Escaping leaves the characters that would reorder or hide their neighbours."""
    is_text = isinstance(value, str) and not isinstance(value, Markup)
    return printable(str(value)) if is_text else value
