"""From k-space or image series to maps: projection, iterations, priors, refinement and uncertainty."""
