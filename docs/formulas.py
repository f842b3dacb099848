"""A Markdown extension that turns formulas into MathML, so that the site needs no script."""

import html
import re

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


class _ToMathML(Postprocessor):
    def run(self, text: str) -> str:
        return _FORMULA.sub(
            lambda m: convert(html.unescape(m[2]), display="block" if m[1] == "div" else "inline"),
            text,
        )


class Formulas(Extension):
    """Replaces what `pymdownx.arithmatex` has marked."""

    def extendMarkdown(self, md: Markdown) -> None:
        """Run last."""
        md.postprocessors.register(_ToMathML(md), "formulas", 0)
