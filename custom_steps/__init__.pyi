from .linear.sweep import gibbs_steps as gibbs_steps
from .potts_exchange import PottsExchange as PottsExchange
from .potts_gibbs import PottsGibbs as PottsGibbs
