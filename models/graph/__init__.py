"""Reading a PyMC graph: which steps are exact for it, and what each pixel's terms are."""
