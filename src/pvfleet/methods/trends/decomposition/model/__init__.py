"""What the headline rate assumes. For day d at t years, the logarithm of the normalised yield is

    y = level + slope · t + bends(t) + season(t) + weather(d)     `smooth`
        + jumps(t)                                                `jumps`
        − soiling(d)                                              `soiling`
        + noise(d)                                                `noise`

All sizes are logarithms, so 0.01 is 1 %. Every prior is in `priors`, with its reason. Fitting trend, season and soiling
together is the idea of RdTools' CODS (Skomedal and Deceglie, 2020). The terms and the priors are pvfleet's own.
"""
