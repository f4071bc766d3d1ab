"""Parameters and their priors: how they are declared, read and sampled."""
