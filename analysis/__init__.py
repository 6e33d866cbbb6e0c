"""Tables, statistics and figures from a results directory, which may still be in use.

    from tune_plasticity import analysis

    results = analysis.load("results")
    analysis.summary(results)
    analysis.plot_curves(results, "quick").savefig("curves.pdf")

The names load on first use, so that `status` and `best` import no plotting library.
"""

from tune_plasticity.lazy import lazy_exports

_MODULES = {
    "results": ("load", "Results"),
    "outcomes": ("NoResults",),
    "measures": ("summary", "compare", "plasticity_loss", "class_order"),
    "searches": ("sensitivity", "stability", "early_selection"),
    "widening": ("edge_winners",),
    "cautions": ("list_cautions",),
    "claims": ("judge_claims",),
    "origins": ("provenance",),
    "plots": ("plot_curves", "plot_correlates", "plot_plasticity_loss", "plot_sensitivity"),
    "gallery": ("paper_figure", "paper_figures"),
    "typeset": ("to_markdown", "to_latex"),
    "report": ("write_report",),
    "notebooks": ("write_notebooks",),
}
_EXPORTS = {name: module for module, names in _MODULES.items() for name in names}
__all__ = list(_EXPORTS)
__getattr__, __dir__ = lazy_exports(__name__, _EXPORTS)
