"""Users' expressions: their grammar, their functions, and the graph that each stands for."""
