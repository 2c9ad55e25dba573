# From the checkout: micromamba create -f environment.yml (or conda env create).
# The libraries come through pip, as conda-forge may pair an older PyMC with ArviZ 1.
name: unbleed
channels:
  - conda-forge
dependencies:
  - python=3.12
  - graphviz
  - pip
  - pip:
      - --editable .[baselines,notebooks]
