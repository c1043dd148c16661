"""The differentiable functions of one block, and their map over a cone."""
