"""The versions of this package, and of the libraries on which its numbers depend."""

import platform
import sys

__version__ = "0.2.0"

_NUMERICAL = {"numpy": "NumPy", "scipy": "SciPy", "pandas": "pandas"}
_BAYESIAN = {"pymc": "PyMC", "pytensor": "PyTensor", "nutpie": "nutpie", "arviz": "ArviZ"}


def versions_in_use(bayesian: bool) -> dict[str, str]:
    """By name. Only libraries that are already loaded can have had a part, so none is imported."""
    libraries = _NUMERICAL | (_BAYESIAN if bayesian else {})
    loaded = {
        name: str(sys.modules[module].__version__)
        for module, name in libraries.items()
        if hasattr(sys.modules.get(module), "__version__")
    }
    return {"bayespen": __version__, "Python": platform.python_version(), **loaded}
