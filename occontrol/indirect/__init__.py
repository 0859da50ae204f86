"""The indirect family: forward-backward sweeps of the Pontryagin conditions."""
