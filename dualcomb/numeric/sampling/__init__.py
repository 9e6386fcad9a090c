"""The parts of the two Monte Carlo methods: stepping, jumping, starting and averaging paths."""
