from .latent import latent_graph as latent_graph
from .latent import latent_network as latent_network
from .networks import autologistic as autologistic
from .networks import hidden_markov as hidden_markov
