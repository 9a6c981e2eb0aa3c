"""The parts of `torchdec.lightning` and `torchdec.huggingface` that import neither tool."""
