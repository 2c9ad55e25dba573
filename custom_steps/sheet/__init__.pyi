from .steps import sheet_steps as sheet_steps
