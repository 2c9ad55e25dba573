"""From the folder above it, Python takes a clone named `unbleed` for the package. Hand over."""

import sys
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

if __name__ == "unbleed":
    spec = spec_from_file_location(__name__, Path(__file__).parent / "unbleed" / "__init__.py")
    assert spec and spec.loader
    sys.modules[__name__] = module_from_spec(spec)
    spec.loader.exec_module(sys.modules[__name__])
