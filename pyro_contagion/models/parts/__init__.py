"""What a model is composed of: rates, an assignment, an emission and any number of terms."""
