"""How a kernel refuses arrays that would lead it out of bounds."""


cdef inline int require_fit(bint fit) except -1:
    if not fit:
        raise ValueError("The arrays given to a kernel do not fit together.")
    return 0
