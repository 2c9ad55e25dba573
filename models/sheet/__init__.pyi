from .simulation import simulate_sheet as simulate_sheet
from .spec import SheetSpec as SheetSpec
