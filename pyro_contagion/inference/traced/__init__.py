"""The back end for any model: the same quantities, by running `model.model`."""
