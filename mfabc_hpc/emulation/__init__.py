"""A regression that stands in for simulation: the normal law of the statistics, at any parameters.

The statistics are put on a `scale`. A `design` of paired ensembles is cut into `regions`, each gets
a `patch`, and the `emulator` joins these. It predicts `normals`, which `checks` put to the test.
"""
