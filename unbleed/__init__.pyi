from . import analysis as analysis
from . import custom_steps as custom_steps
from . import models as models
from .analysis.comparison import compare as compare
from .book import restore_book as restore_book
from .errors import InputError as InputError
from .errors import UnbleedWarning as UnbleedWarning
from .inference.driver import sample as sample
from .inference.result import load as load
from .models.linear.spec import ModelSpec as ModelSpec
from .models.linear.spec import Priors as Priors
from .restoration import restore as restore
from .scans import read_scan as read_scan
from .separation.driver import separate as separate
from .separation.grid import compare_specs as compare_specs

__version__: str
