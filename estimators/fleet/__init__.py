"""Learn a cell type from the field logs of its batteries, and calibrate it with capacity tests.

docs/fleet.md states the method. In the order of the work:

    inputs        logs that can be streamed, and capacity tests
    sorting       which logs are field logs
    gathering     each log streams through the estimator of ageing, and a bounded sample of its digests is kept
    members       the batteries and windows that can be used
    capacities    what is known of each battery's capacity before the joint fit, and the error that all share
    joint         the type's shape and its path with age, jointly with every battery's capacities
    baking        the type's curve and resistances go into the model's circuit
    process       the Gaussian process that learns what a fit still misses
    review        the error on batteries left out, and the test that would teach most
    reporting     that, in words
    learning      all of that, in turn
"""
