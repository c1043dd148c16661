"""The methods. Each only advances a state; the driver stops it and judges the result."""
