"""What every layer needs of the machine: threads, compiled kernels, memory, precision and atomic files."""
