"""One method a file, each built on `base.optimizer`."""
