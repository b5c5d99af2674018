"""Formulas as MathML, which browsers draw without fetching a script or a font."""

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml


def write_formula(translator, node):
    as_block = isinstance(node, nodes.math_block)
    formula = tex2mathml(node.astext(), as_block=as_block)
    translator.body.append(f'<div class="math">{formula}</div>' if as_block else formula)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    return {"parallel_read_safe": True}
