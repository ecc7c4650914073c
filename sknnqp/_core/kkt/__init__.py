"""The one check that says optimal, infeasible or unbounded.

Its words: a *slope* is an entry of the gradient, or of the Lagrangian's, and a *gap* is a row's
left side less its right. The *terms* of such a sum are the sum of its summands' sizes, to which its
rounding (*noise*) is proportional; the *mass* is the length of the terms of ``A x - b``. A slope is
compared with a *yardstick*, and a *gain*, which is a fall of the objective, with the objective's
*worth*. A variable is *loose* if no bound holds it firmly. A point is *clear* or *settled* if its
slopes are too small to hide a gain. It *cancels*, or is *far*, if its terms dwarf the data.
"""
