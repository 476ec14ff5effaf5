"""What every stage shares: samples, components, labels, errors and limits."""
