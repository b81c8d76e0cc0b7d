"""Risk sets, the functions f_k, recession cones and coordinates.

"The paper" is Cui, Hannig and Edlefsen (2024), arXiv:2404.18779.
"""
