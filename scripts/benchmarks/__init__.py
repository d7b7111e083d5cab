"""The measurements of scripts/benchmark.py. Each yields the lines of its report."""
