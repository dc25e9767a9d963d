"""From a row's density in PyTensor to compiled sums over rows and people."""
