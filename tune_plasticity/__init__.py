"""Find which method keeps a neural network learning over a long stream of tasks.

The names below load on first use, so importing the package brings in neither torch nor Ray.
"""

import pkgutil

from tune_plasticity.lazy import lazy_exports

# In a checkout, this folder would otherwise hide an installed copy's `analysis` and `search_spaces`.
__path__ = pkgutil.extend_path(__path__, __name__)
__version__ = "0.1.0"

_EXPORTS = {
    "Method": "methods.base",
    "L2": "methods.l2",
    "ShrinkAndPerturb": "methods.shrink_perturb",
    "ContinualBackprop": "methods.cbp",
    "ReDo": "methods.redo",
    "SelectiveWeightReinit": "methods.swr",
    "L2Init": "methods.l2_init",
    "UPGD": "methods.upgd",
    "WeightClipping": "methods.weight_clipping",
    "FullReset": "methods.reset",
    "Distribution": "models.distributions",
    "Constant": "models.distributions",
    "Normal": "models.distributions",
    "Uniform": "models.distributions",
    "Orthogonal": "models.distributions",
    "initial_distributions": "models.initial",
    "UnitLayer": "models.wiring",
    "register_method": "config.plugins",
    "register_model": "config.plugins",
    "register_stream": "config.plugins",
    "PermutedMNIST": "trainables.problems",
    "IncrementalCIFAR": "trainables.problems",
    "start_ray": "study.ray_start",
}
__all__ = list(_EXPORTS)
__getattr__, __dir__ = lazy_exports(__name__, _EXPORTS)
