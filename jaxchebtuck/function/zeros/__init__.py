"""The zeros of d series in d variables, by subdivision and Newton's method. Eager, in NumPy.

``system`` divides each equation by its own error, so that a value below 1 counts as zero.
``search`` then halves the box again and again, and ``cells`` sorts each cell by its local series:

    empty    a mix of the equations keeps its sign             dropped
    simple   the equations are so near linear that             Newton's method finds the zero,
             there is one zero at most                         if there is one
    flat     all values are within their error of zero         kept as undecided
    open     none of these                                     halved

At the end, undecided cells that touch are gathered. A small cluster with larger values around it is
a multiple zero. Any other is a curve, a surface or a region of zeros, and gets a warning.
"""
