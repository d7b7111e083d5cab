"""What a run and a solution share in being shown: labels, tables, frames and figures."""
