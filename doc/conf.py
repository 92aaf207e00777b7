"""Sphinx settings."""

import runpy
import warnings
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

import skgmm

runpy.run_path(str(Path(__file__).with_name("figures.py")), run_name="__main__")

project = html_title = "skgmm"
version = skgmm.__version__
html_theme = "furo"
html_show_copyright = False
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
numpydoc_show_class_members = False
suppress_warnings = ["config.cache"]  # the settings below hold a function


def strict(*_: object) -> None:
    """Let an example fail on a warning, such as one about convergence."""
    warnings.filterwarnings("error", category=UserWarning, module="skgmm|__main__")


sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
    "nested_sections": False,
    "backreferences_dir": "generated/examples",
    "doc_module": ("skgmm",),
    "capture_repr": (),
    "reset_modules": ("matplotlib", strict),
}
html_static_path = ["_static"]
html_css_files = ["layout.css"]
smartquotes = False  # readers copy option values such as "rest" from the text


html_math_renderer = "mathml"


def write_mathml(translator: Any, node: nodes.Element) -> None:
    """Typeset a formula as MathML, which browsers draw without a script or a network."""
    latex = node.astext().replace("{aligned}", "{align*}")
    latex = latex.replace("'", r"{\prime}")  # a prime is raised already, and tiny as a superscript
    if isinstance(node, nodes.math_block):
        translator.body.append(f'<div class="formula">{convert(latex, display="block")}</div>')
    else:
        translator.body.append(convert(latex))
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
