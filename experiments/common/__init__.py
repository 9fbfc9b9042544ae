"""What the experiments share: training loops, reports, plots and checkpoints."""
