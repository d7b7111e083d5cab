"""Run folders, TensorBoard, plots and scenario files. Nothing here knows the command line."""
