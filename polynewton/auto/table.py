"""The stages of `auto`, in the order in which they are tried. The solve ends at the first certified point.

A row is a name, a condition and what to run. `reasons.py` says in a sentence when each suits a program.
"""

from __future__ import annotations

from polynewton.auto import (
    accelerated,
    conic,
    coupled,
    dense_quadratic,
    entropy_dual,
    fenchel_dual,
    first_order,
    presolved,
    residual_norm,
    single_prox,
    small_active_set,
    spectral,
    stored_operators,
    working_set,
)
from polynewton.auto.nonconvex import dinkelbach, row_search
from polynewton.auto.nonconvex import route as nonconvex
from polynewton.auto.screening import rounds as screening
from polynewton.auto.stage import Stage, alone
from polynewton.methods.interior_point.method import interior_point
from polynewton.presolve.pipeline import presolve
from polynewton.program.certificate import LOOSE_TOLERANCE
from polynewton.program.iterate import Iterate
from polynewton.program.program import Program

STAGES = (
    # Not convex, and solved by a sequence of convex programs. No later stage sees these.
    Stage("majorisation", row_search.applies, row_search.search_rows, is_exclusive=True),
    Stage("dinkelbach", dinkelbach.applies, dinkelbach.dinkelbach, is_exclusive=True),
    # Spectral terms. Presolve would hide the plain matrices that make their steps cheap.
    Stage("spectral_gradient", spectral.has_exact_prox, alone(spectral.accelerate)),
    Stage("spectral_splitting", spectral.can_be_split, alone(spectral.split)),
    # Large and coupled. These come before presolve, which would break a grid up.
    Stage("primal_dual", first_order.saves_time_on_grid, alone(first_order.primal_dual), least_tol=LOOSE_TOLERANCE),
    Stage("primal_dual", first_order.has_costly_newton_steps, alone(first_order.primal_dual)),
    # Smooth convex constraints. Their conic form is presolved in its turn.
    Stage("residual_norm", residual_norm.comes_before_cones, alone(residual_norm.solve_by_squares)),
    Stage("warm_start", conic.comes_first_and_is_warm, alone(coupled.newton_from_warm_start)),
    Stage("conic_form", conic.comes_first, conic.solve_conic_form, proves_infeasibility=True),
    # An entropy of every entry. Presolve would substitute some of them.
    Stage("entropy_dual", entropy_dual.applies, alone(entropy_dual.ascend)),
    # The reduced program goes through this table from the top.
    Stage("presolve", presolved.applies, presolved.solve_reduced),
    # Convex, with an exact prox.
    Stage("pairwise_descent", dense_quadratic.applies, alone(dense_quadratic.descend)),
    Stage("prox", single_prox.applies, alone(single_prox.apply_prox)),
    Stage("accelerated_gradient", accelerated.applies, alone(accelerated.accelerated_gradient)),
    Stage("interior_point", coupled.is_stiff_and_sparse, alone(interior_point), proves_infeasibility=True),
    Stage("working_set", working_set.applies, alone(working_set.until_stalled)),
    # Coupled terms with a structure that saves time.
    Stage("graph_denoising", coupled.is_graph_denoising, alone(coupled.denoise_graph)),
    Stage("small_active_set", small_active_set.applies, alone(small_active_set.follow_active_set)),
    Stage("dual_ascent", fenchel_dual.applies, alone(fenchel_dual.ascend)),
    Stage("residual_norm", residual_norm.comes_after_presolve, alone(residual_norm.solve_by_squares)),
    Stage("stored_operators", stored_operators.applies, stored_operators.solve_stored),
    Stage("screening", screening.applies, screening.solve_screened),
    Stage("warm_start", coupled.has_duals, alone(coupled.newton_from_warm_start)),
    Stage("primal_dual", first_order.may_save_time, alone(first_order.primal_dual), least_tol=LOOSE_TOLERANCE),
    # Any coupled terms, and whatever convex program the stages above have left unsolved.
    Stage("interior_point", coupled.needs_interior_point, alone(interior_point), proves_infeasibility=True),
    Stage("conic_form", conic.follows_interior_point, conic.solve_conic_form, proves_infeasibility=True),
    Stage("ssnal", coupled.fits_multipliers, alone(coupled.multipliers), is_last_resort=True),
    Stage("conic_form", conic.follows_multipliers, conic.solve_conic_form, proves_infeasibility=True),
    # Not shown convex, with an exact prox. Exactly one of these applies.
    Stage("pgipn", nonconvex.is_denoising, alone(nonconvex.denoise)),
    Stage("pgipn", nonconvex.counts_jumps, alone(nonconvex.fit_plateaus)),
    Stage("support_search", nonconvex.is_sparse, alone(nonconvex.search_supports)),
    Stage("gssn", nonconvex.is_general, alone(nonconvex.descend_and_escape)),
)


def first_stage(program: Program) -> Stage:
    """The stage that a solve without a warm start begins with, once presolve is done."""
    start = Iterate.at(program)
    stage = next(stage for stage in STAGES if not stage.least_tol and stage.applies(start))
    found = presolve(program) if stage.run is presolved.solve_reduced else None
    return first_stage(found.reduced) if found else stage
