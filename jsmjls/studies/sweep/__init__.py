"""The cost at many values of the parameters, on cores, devices or a cluster."""
