"""The pandas functions: check the inputs, call a kernel, label what it returns."""
