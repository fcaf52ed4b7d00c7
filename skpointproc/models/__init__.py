"""The mathematics of each model family, shared by simulators and fitters. Nothing is public."""
