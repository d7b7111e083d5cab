"""The primal-dual interior-point method. `loop.py` has its main loop."""
