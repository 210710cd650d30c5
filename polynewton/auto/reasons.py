"""Why each stage that can come first suits a program, to complete "auto takes this route because"."""

REASONS = {
    "majorisation": (
        "a nonconvex term has no exact prox: weighted l1 models lie above it, and exchanges improve their support"
    ),
    "dinkelbach": "the objective is a ratio with convex level sets, and each convex program lowers the level",
    "spectral_gradient": (
        "the prox is exact but costs a decomposition, so accelerated steps go first, with one of them each"
    ),
    "spectral_splitting": (
        "each term has a prox and the rest is quadratic, so accelerated splitting goes first, and Newton steps after"
    ),
    "primal_dual": (
        "it is large, and products with its operators cost far less than Newton steps, which follow if they must"
    ),
    "residual_norm": (
        "the one coupled term is a norm, a ball or an equality, which its square with the right weight replaces"
    ),
    "conic_form": "the interior point method takes the smooth convex terms as exponential and power cones",
    "entropy_dual": "an entropy gives the point from the multipliers, so Newton steps on the smooth dual solve it",
    "pairwise_descent": (
        "it is a dense quadratic with one equality: entries move in pairs, and Newton steps finish on the free ones"
    ),
    "prox": "the smooth part is a sum of squares of single entries, so one prox is the answer",
    "accelerated_gradient": (
        "an operator is matrix-free: accelerated steps need the fewest products, and Newton steps finish"
    ),
    "interior_point": "a few factorisations find the active constraints and kinks, and a polish makes them exact",
    "working_set": "the prox is exact: first-order steps on a working set while they are cheap, then Newton steps",
    "graph_denoising": (
        "it denoises on a graph: a grid is split into chains, and flows within the plateaus finish exactly"
    ),
    "small_active_set": "it is a small quadratic program with a warm start, so active set steps cost least",
    "dual_ascent": (
        "piecewise linear losses stand beside a ridge, so the dual is smooth on a box and is solved row by row"
    ),
    "stored_operators": "the matrix-free coupled terms are small enough to be written out",
    "screening": "few rows or columns matter at a solution, so the program is solved on a growing set of them",
    "ssnal": "there are coupled terms that are matrix-free, beside a nonconvex loss, or too large to write as rows",
    "pgipn": "the prox finds the zeros or the plateaus, and Newton steps fit them",
    "support_search": (
        "the penalty is nonconvex and entrywise: l1 relaxations give starts, and exchanges improve the support"
    ),
    "gssn": "the model is not shown convex: trust-region Newton steps descend, and leave saddles",
}
