"""The stages of `auto`, in the order in which they are tried. The solve ends at the first certified point."""

from __future__ import annotations

from polynewton.auto import (
    accelerated,
    conic,
    coupled,
    dense_quadratic,
    fenchel_dual,
    first_order,
    presolved,
    residual_norm,
    single_prox,
    small_active_set,
    working_set,
)
from polynewton.auto.nonconvex import route as nonconvex
from polynewton.auto.screening import rounds as screening
from polynewton.auto.stage import Stage, alone
from polynewton.methods.interior_point.method import interior_point
from polynewton.presolve.pipeline import presolve
from polynewton.program.certificate import LOOSE
from polynewton.program.iterate import Iterate
from polynewton.program.program import Program


def _residual_norm(before_cones: bool) -> Stage:
    """The stage follows presolve, unless the conic form would take the program first."""
    return Stage(
        "residual_norm",
        lambda start: residual_norm.applies(start) and conic.comes_first(start) == before_cones,
        alone(residual_norm.solve_by_squares),
        "the one coupled term is a norm, a ball or an equality, which its square with the right weight replaces",
    )


STAGES = (
    # Large and coupled. These come before presolve, which would break a grid up.
    Stage("primal_dual", first_order.saves_time_on_grid, alone(first_order.primal_dual), least_tol=LOOSE),
    Stage(
        "primal_dual",
        first_order.has_costly_newton_steps,
        alone(first_order.primal_dual),
        "it is large, and products with its operators cost far less than Newton steps, which follow if they must",
    ),
    _residual_norm(before_cones=True),
    # Smooth convex constraints. Their conic form is presolved in its turn.
    Stage("warm_start", conic.comes_first_and_is_warm, alone(coupled.newton_from_warm_start)),
    Stage(
        "conic_form",
        conic.comes_first,
        conic.solve_conic_form,
        "the interior point method takes the smooth convex terms as exponential and power cones",
        proves_infeasibility=True,
    ),
    Stage("presolve", presolved.applies, presolved.solve_reduced),
    Stage(
        "pairwise_descent",
        dense_quadratic.applies,
        alone(dense_quadratic.descend),
        "it is a dense quadratic with one equality: entries move in pairs, and Newton steps finish on the free ones",
    ),
    # Convex, with an exact prox.
    Stage(
        "prox",
        single_prox.applies,
        alone(single_prox.apply_prox),
        "the smooth part is a sum of squares of single entries, so one prox is the answer",
    ),
    Stage(
        "accelerated_gradient",
        accelerated.applies,
        alone(accelerated.accelerated_gradient),
        "an operator is matrix-free: accelerated steps need the fewest products, and Newton steps finish",
    ),
    Stage(
        "interior_point",
        coupled.is_stiff_and_sparse,
        alone(interior_point),
        "the Hessian is sparse and nearly singular, so a few factorisations beat many sweeps",
        proves_infeasibility=True,
    ),
    Stage(
        "working_set",
        working_set.applies,
        alone(working_set.until_stalled),
        "the prox is exact: first-order steps on a working set while they are cheap, then Newton steps",
    ),
    # Coupled terms.
    Stage(
        "graph_denoising",
        coupled.is_graph_denoising,
        alone(coupled.denoise_graph),
        "it denoises on a graph: a grid is split into chains, and flows within the plateaus finish exactly",
    ),
    Stage("small_active_set", small_active_set.applies, alone(small_active_set.follow_active_set)),
    Stage(
        "dual_ascent",
        fenchel_dual.applies,
        alone(fenchel_dual.ascend),
        "piecewise linear losses stand beside a ridge, so the dual is smooth on a box and is solved row by row",
    ),
    _residual_norm(before_cones=False),
    Stage(
        "screening",
        screening.applies,
        screening.solve_screened,
        "few rows or columns matter at a solution, so the program is solved on a growing set of them",
    ),
    Stage("warm_start", coupled.has_duals, alone(coupled.newton_from_warm_start)),
    Stage("primal_dual", first_order.may_save_time, alone(first_order.primal_dual), least_tol=LOOSE),
    Stage(
        "interior_point",
        coupled.needs_interior_point,
        alone(interior_point),
        "there are coupled terms: an interior point phase finds their subspace, and Newton steps finish on it",
        proves_infeasibility=True,
    ),
    Stage("conic_form", conic.follows_interior_point, conic.solve_conic_form, proves_infeasibility=True),
    Stage(
        "ssnal",
        coupled.fits_multipliers,
        alone(coupled.multipliers),
        "there are coupled terms that are matrix-free, beside a nonconvex loss, or too large to write as rows",
    ),
    Stage("conic_form", conic.follows_multipliers, conic.solve_conic_form, proves_infeasibility=True),
    # Not shown convex, with an exact prox. Exactly one of these applies.
    Stage(
        "pgipn",
        nonconvex.is_denoising,
        alone(nonconvex.denoise),
        "the smooth part is a sum of squares of single entries, so the prox does the work",
    ),
    Stage(
        "pgipn",
        nonconvex.counts_jumps,
        alone(nonconvex.fit_plateaus),
        "the penalty counts jumps: its prox finds the plateaus, and Newton steps fit them",
    ),
    Stage(
        "support_search",
        nonconvex.is_sparse,
        alone(nonconvex.search_supports),
        "the penalty is nonconvex and entrywise: l1 relaxations give starts, and exchanges improve the support",
    ),
    Stage(
        "gssn",
        nonconvex.is_general,
        alone(nonconvex.descend_and_escape),
        "the model is not shown convex: trust-region Newton steps descend, and leave saddles",
    ),
)


def first_stage(program: Program) -> Stage:
    """The stage that a solve without a warm start begins with, once presolve is done."""
    start = Iterate.at(program)
    if not (first_order.has_costly_newton_steps(start) or conic.comes_first(start)) and (found := presolve(program)):
        start = Iterate.at(found.reduced)
    return next(stage for stage in STAGES if not stage.least_tol and stage.applies(start))
