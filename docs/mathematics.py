"""Typeset the pages' LaTeX as MathML while the site is built, so that reading it needs no script and no network."""

import html
import re

from latex2mathml.converter import convert

FORMULA = re.compile(r'<(span|div) class="arithmatex">(.*?)</\1>', re.DOTALL)
UNKNOWN_COMMAND = re.compile(r"\\[a-zA-Z]+")


def on_page_content(content: str, page, **_) -> str:
    """Replace each formula that the Markdown extension has marked."""

    def typeset(found: re.Match) -> str:
        tag, latex = found[1], html.unescape(found[2])
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        if unknown := UNKNOWN_COMMAND.search(mathml):
            raise ValueError(f"{page.file.src_uri}: cannot typeset {unknown[0]} in {latex!r}. Use another command.")
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return FORMULA.sub(typeset, content)
