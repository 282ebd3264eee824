"""What the command line does once its flags are parsed."""
