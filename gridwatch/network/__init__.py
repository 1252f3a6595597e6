"""The network model, its topology and its admittances."""
