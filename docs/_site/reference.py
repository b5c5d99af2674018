"""A page for each public name, and links to it wherever the manual names it."""

import inspect
import pkgutil
import re

from docutils import nodes
from names import RETURNED, full_names, sections
from pages import GENERATED, write_if_changed
from sphinx import addnodes
from sphinx.util.nodes import make_refnode

MENTION = re.compile(
    r"(?:fconn\.)?(?:(?:plotting|network|decomposition|simulation)\.)?(\w+)(\(.*)?"
)


def page(full_name):
    module, _, name = full_name.rpartition(".")
    lines = [name, "=" * len(name), "", f".. currentmodule:: {module}", ""]
    if inspect.isclass(pkgutil.resolve_name(full_name)):
        foreign = "BaseEstimator, TransformerMixin, BaseException, tuple"
        shown = f"{name}()" if full_name in RETURNED else name  # Nobody builds a result by hand.
        lines += [f".. autoclass:: {shown}", "   :members:", f"   :inherited-members: {foreign}"]
    else:
        lines += [f".. autofunction:: {name}"]
    return "\n".join(lines) + "\n"


def write_pages(app):
    index = ["Functions and classes", "=" * 21, "", ":doc:`/python` introduces these by task.", ""]
    index += [".. toctree::", "   :hidden:", "", *(f"   {n}" for n in full_names().values()), ""]
    for heading, names in sections().items():
        index += [heading, "-" * len(heading), "", ".. autosummary::", "   :nosignatures:", ""]
        index += [*(f"   ~{name}" for name in names), ""]
    texts = {"index": "\n".join(index)} | {name: page(name) for name in full_names().values()}
    for name, text in texts.items():
        write_if_changed(GENERATED / f"api/{name}.rst", text)
    for path in GENERATED.glob("api/*.rst"):
        if path.stem not in texts:
            path.unlink()


def skip_foreign(app, what, name, member, skip, options):
    """scikit-learn adds methods such as set_fit_request, whose text links to its own site."""
    return True if re.fullmatch(r"set_\w+_request|set_output|get_metadata_routing", name) else None


def link_mentions(app, doctree):
    """Plain words such as "pearson" are values of options too, so they link on one page only."""
    docname = app.env.docname
    for literal in list(doctree.findall(nodes.literal)):
        mention = MENTION.fullmatch(literal.astext())
        if not mention or not isinstance(literal.parent, nodes.paragraph):
            continue
        name = mention[1]
        is_word = literal.astext().isalpha() and name.islower()
        if name in full_names() and (docname == "python" or not is_word):
            literal.replace_self(reference(app, name, literal.deepcopy()))


def link_types(app, doctree):
    """The type of a parameter or a result, where it is one of fconn's classes."""
    for term in list(doctree.findall(nodes.term)):
        for part in [term, *term.findall(nodes.classifier)]:
            if (name := part.astext()) in full_names() and name[0].isupper():
                part[:] = [reference(app, name, nodes.Text(name))]


def reference(app, name, content):
    place = {"reftarget": full_names()[name], "refdoc": app.env.docname}
    return addnodes.pending_xref("", content, refdomain="py", reftype="obj", **place)


def resolve_short_name(app, env, node, content):
    """Docstrings name things without their module."""
    target = full_names().get(node["reftarget"].removeprefix("fconn."))
    if node.get("refdomain") != "py" or target is None:
        return None
    origin = node.get("refdoc", env.docname)
    return make_refnode(app.builder, origin, f"generated/api/{target}", target, content)


def setup(app):
    app.connect("builder-inited", write_pages)
    app.connect("autodoc-skip-member", skip_foreign)
    app.connect("doctree-read", link_mentions)
    app.connect("doctree-read", link_types)
    app.connect("missing-reference", resolve_short_name)
    return {"parallel_read_safe": True}
