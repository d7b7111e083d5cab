"""Run folders, TensorBoard and plots; and `learn`, `resume` and `sweep`, which write them."""
