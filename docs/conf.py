"""Sphinx's settings. ``./run docs`` builds the site into docs/_build."""

import os
import shutil
import sys
from pathlib import Path

from mcmc_psp import __version__

HERE = Path(__file__).parent

project, release, author = "mcmc-psp", __version__, "The mcmc-psp developers"
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinxarg.ext",
]
exclude_patterns = ["_build", "jupyter_execute"]
templates_path = ["_templates"]
default_role = "py:obj"
# On macOS and Windows, this page's file would otherwise be the same as that of `estimate`.
autosummary_filename_map = {"mcmc_psp.Estimate": "mcmc_psp.Estimate-class"}
autodoc_typehints = "none"
napoleon_use_rtype = napoleon_use_param = False
OPTION_GROUPS = (
    "Correcting the chain",
    "What the draws stand for",
    "The form of the result",
    "Reading the input",
    "The search",
)
napoleon_custom_sections = [(name, "params_style") for name in ("Attributes", *OPTION_GROUPS)]
# Each page of the reference links to the guides that use its name.
GUIDES = {
    "choosing": "thin_psp propagate",
    "getting-started": "thin_psp thin_like select_draws",
    "from-stride": "thin_psp thin_like",
    "gradients": "thin_psp select_draws",
    "log-density": "thin_psp select_draws",
    "slices": "thin_psp predict",
    "bands": "predict Prediction",
    "prediction": "sample_predictive balanced_uniforms",
    "expensive-functions": "propagate estimate Estimate",
    "tails": "propagate Estimate",
    "small-chances": "propagate Study Estimate",
    "runs": "propagate Study",
    "diagnostics": "compare Comparison suggest_n",
    "files": "read_draws",
    "troubleshooting": "PSPWarning InputWarning CorrectionWarning PrecisionWarning",
    "method": "psp_mm psp_mm_seq nearest_rows discrepancy SpInKernel",
    "paper": "psp_mm psp_mm_seq support_points herding SpInKernel",
}
autosummary_context = {
    "guides": {
        name: " · ".join(f":doc:`/{page}`" for page in GUIDES if name in GUIDES[page].split())
        for name in " ".join(GUIDES.values()).split()
    }
}
copybutton_prompt_text, copybutton_prompt_is_regexp = r">>> |\.\.\. ", True
myst_heading_anchors = 3
smartquotes = False  # They would turn the dashes of a flag into one.

nb_execution_mode, nb_execution_timeout, nb_execution_raise_on_error = "force", 900, True
nb_merge_streams, nb_output_stderr = True, "remove"  # That stream has only the sampler's notes.

html_theme, html_title = "pydata_sphinx_theme", f"mcmc-psp {release}"
html_static_path, html_css_files = ["_static"], ["site.css"]
html_show_copyright = html_show_sourcelink = False
html_sidebars = {"index": [], "troubleshooting": []}
html_theme_options = {"footer_start": [], "footer_end": [], "secondary_sidebar_items": []}

# The tutorials call the command, which is installed beside this interpreter.
os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
# This notebook lives with its simulator, and Sphinx reads only what is under docs/.
shutil.copyfile(HERE.parent / "examples/milling/emulator.ipynb", HERE / "tutorials/milling.ipynb")

# The pages link to files of the repository. In the site, those files are these pages.
PAGES = {
    "../../examples/milling/emulator.ipynb": "/tutorials/milling.ipynb",
    "../examples/milling/emulator.ipynb": "/tutorials/milling.ipynb",
    "examples/milling/emulator.ipynb": "/tutorials/milling.ipynb",
    "../CONTRIBUTING.md": "/contributing.md",
}


def link_to_pages(app, name, source):
    for path, page in PAGES.items():
        source[0] = source[0].replace(f"]({path})", f"]({page})")


def setup(app):
    app.connect("source-read", link_to_pages)
    app.connect("include-read", lambda app, path, name, source: link_to_pages(app, name, source))
