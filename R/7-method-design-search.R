# The search for a design: coordinate exchange (Meyer and Nachtsheim 1995), in which a coordinate's
# values race (Maron and Moore 1994). Most lose on a few simulated subjects, and only close ones get
# many.
#
# A *plan* is a design's varied columns and its arms' sizes. A *coordinate* is one value in those
# columns, which several rows may share (7-method-design-space.R).
#
# A `run` is an environment with the `judge`, the best `plan` so far, the `tolerance` below which a
# gain in the log criterion is not pursued, and a function `go_on()` that shows the share `done` and
# says whether there is time left. Where simulation is costly it also has a cheaper judge, the
# `screen`.

# The tolerances with simulation, for a closed form, and for the linearised start of a simulation.
search_tolerances <- c(simulated = 0.002, exact = 1e-7, start = 5e-4)

# The subjects that a race needs go as the inverse square of the tolerance. So where a subject takes
# more instructions than this, about a millisecond's, the tolerance grows to keep the work level.
usual_cost <- 1e6
loosest_tolerance <- 0.01

# The largest gap between the linearised and the simulated log criterion at which the first screens.
# This is a guard, not a tuned value. The gap was 0.03 where the screen's gain was measured.
screen_agreement <- 0.1

# The confidence with which a value is dropped from a race, or wins it before the last level.
race_confidence <- 0.93

most_rounds <- 6
most_sweeps <- 60

# The optimum is flat in a coordinate if values this share of its range apart are within this loss.
flat_span <- 0.25
flat_loss <- 0.005

#' Race some values of a coordinate against the present one, and keep the winner
#' @param run Environment, as above.
#' @param coordinate List.
#' @param wanted Numbers.
#' @return List: the `values` allowed, their `gains` over the present one, and the winner's `gain`.
#' @noRd
exchange <- function(run, coordinate, wanted) {
  values <- setdiff(allowed_values(wanted, run$plan, coordinate), value_of(run$plan, coordinate))
  plans <- lapply(values, with_value, run$plan, coordinate)
  c(screen_and_race(run, plans), list(values = values))
}

#' As `race_plans()`, but any `screen` first drops the plans that it finds worse
#'
#' That spares three quarters of the races for a model of five equations and seven effects.
#' @inheritParams race_plans
#' @noRd
screen_and_race <- function(run, plans) {
  if (is.null(run$screen) || !length(plans) || !run$go_on()) {
    return(race_plans(run, plans))
  }
  screened <- gains_over(judge_plans(run$screen, c(list(run$plan), plans), 0), 1)
  gains <- screened$gain[-1]
  stays <- !is.finite(gains) | gains + screened$error[-1] > -run$tolerance / 2
  raced <- race_plans(run, plans[stays])
  # A race that nobody wins ends on few subjects, so the screen's gains are the more precise.
  keeps_screened <- raced$gain == 0 & is.finite(gains[stays] + raced$gains)
  gains[stays] <- ifelse(keeps_screened, gains[stays], raced$gains)
  list(gains = gains, gain = raced$gain)
}

#' Race some plans against the present one, and keep the winner
#' @inheritParams exchange
#' @param plans List.
#' @return List: the plans' `gains`, and the winner's `gain`.
#' @noRd
race_plans <- function(run, plans) {
  gains <- rep(-Inf, length(plans))
  alive <- seq_along(plans)
  levels <- if (run$judge$is_closed_form) 0 else 0:shared_level(run$judge, last_level)
  for (level in levels) {
    if (!length(alive) || !run$go_on()) {
      break
    }
    judged <- judge_plans(run$judge, c(list(run$plan), plans[alive]), level)
    factor <- stats::qt(race_confidence, first_batches * 2^level - 1)
    present <- lapply(gains_over(judged, 1), `[`, -1)
    gains[alive] <- present$gain
    best <- which.max(judged$value[-1])
    leader <- lapply(gains_over(judged, best + 1), `[`, -1)
    may_gain <- function(over) over$gain + factor * over$error > run$tolerance
    stays <- may_gain(present) & (may_gain(leader) | seq_along(alive) == best)
    is_last <- level == max(levels)
    is_clear <- present$gain[[best]] > (if (is_last) 1 else factor) * present$error[[best]]
    if (stays[[best]] && is_clear && (is_last || (level > 0 && sum(stays) == 1))) {
      run$plan <- plans[[alive[[best]]]]
      return(list(gains = gains, gain = present$gain[[best]]))
    }
    alive <- alive[stays]
  }
  list(gains = gains, gain = 0)
}

#' Numbers rounded to a small part of a step between them
#' @param values Numbers.
#' @param step Numbers.
#' @noRd
round_to_step <- function(values, step) round(values, pmin(ceiling(1 - log10(step)), 15))

#' Values from all over a coordinate's range, closer together at its lower end
#' @inheritParams exchange
#' @noRd
spread_values <- function(run, coordinate) {
  count <- if (run$judge$is_closed_form) 24 else 6
  is_short_list <- length(coordinate$values) > 0 && length(coordinate$values) <= 2.5 * count
  if (is_short_list) {
    return(coordinate$values)
  }
  # An even grid, and a geometric one within its first interval, since early samples often matter.
  offsets <- c(seq_len(count - 1), 27^-(seq_len(count / 2) / (count / 2))) / count
  offsets <- offsets * (coordinate$upper - coordinate$lower)
  inside <- round_to_step(coordinate$lower + offsets, pmin(offsets, offsets[[1]]))
  c(coordinate$lower, coordinate$upper, inside, adjacent_values(run$plan, coordinate))
}

#' The coordinates that can move, in arms that have subjects
#' @inheritParams exchange
#' @noRd
open_coordinates <- function(run) {
  space <- run$judge$search$space
  Filter(x = space$coordinates, function(coordinate) {
    coordinate$upper > coordinate$lower && any(run$plan$sizes[space$roles$arm[coordinate$rows]] > 0)
  })
}

#' Let each coordinate jump anywhere, and note how far apart its nearly best values are
#' @inheritParams exchange
#' @return Flag: whether any moved.
#' @noRd
sweep_widely <- function(run) {
  before <- run$plan
  run$flat <- list()
  for (coordinate in open_coordinates(run)) {
    present <- value_of(run$plan, coordinate)
    raced <- exchange(run, coordinate, spread_values(run, coordinate))
    ends <- range(c(present, raced$values)[c(0, raced$gains) >= raced$gain - flat_loss])
    if (diff(ends) >= flat_span * (coordinate$upper - coordinate$lower)) {
      run$flat <- c(run$flat, list(c(coordinate, list(ends = ends))))
    }
  }
  !identical(run$plan, before)
}

#' Move each coordinate by ever smaller steps, until no step matters
#' @inheritParams exchange
#' @return Flag: whether that end was reached.
#' @noRd
sweep_locally <- function(run) {
  coordinates <- open_coordinates(run)
  first_step <- function(coordinate) {
    width <- coordinate$upper - coordinate$lower
    min(max(0.3 * (value_of(run$plan, coordinate) - coordinate$lower), width / 300), width / 12)
  }
  steps <- vapply(coordinates, first_step, 0)
  # A closed form costs little beside the call, so it tries more steps at once.
  shares <- if (run$judge$is_closed_form) c(1, 0.5, 0.25) else 1
  is_open <- rep(TRUE, length(coordinates))
  for (sweep in seq_len(most_sweeps)) {
    for (k in which(is_open)) {
      present <- value_of(run$plan, coordinates[[k]])
      moves <- steps[[k]] * c(shares, -shares)
      raced <- exchange(run, coordinates[[k]], round_to_step(present + moves, abs(moves)))
      if (raced$gain > 0) {
        steps[[k]] <- 1.5 * abs(value_of(run$plan, coordinates[[k]]) - present)
        is_open <- is_open | raced$gain > 10 * run$tolerance
      } else {
        # If the criterion is quadratic, the best value between the two steps gains at most an
        # eighth of the larger loss.
        is_narrow <- steps[[k]] < 1e-5 * (coordinates[[k]]$upper - coordinates[[k]]$lower)
        is_open[[k]] <- !is_narrow && any(raced$gains < -8 * run$tolerance)
        steps[[k]] <- steps[[k]] * min(shares) / (if (is_open[[k]]) 2.5 else 1)
      }
    }
    if (!any(is_open)) {
      return(TRUE)
    }
  }
  FALSE
}

#' Share the subjects out, by moving ever fewer to the arm that gains most
#'
#' The criterion is concave in the arms' sizes, and needs no more simulation as they change.
#' @inheritParams exchange
#' @return Flag: whether that gained more than the tolerance.
#' @noRd
allocate_subjects <- function(run) {
  if (!run$judge$search$allocate || !run$go_on()) {
    return(FALSE)
  }
  values <- function(all) {
    plans <- lapply(all, function(sizes) replace(run$plan, "sizes", list(sizes)))
    judge_plans(run$judge, plans, shared_level(run$judge, 4))$value
  }
  sizes <- run$plan$sizes
  first <- best <- values(list(sizes))
  unit <- if (all(sizes == round(sizes))) 1 else sum(sizes) / 1024
  step <- unit * 2^floor(log2(max(1, sum(sizes) / unit / 4)))
  while (step >= unit && run$go_on()) {
    to <- which.max(values(lapply(seq_along(sizes), \(arm) {
      sizes + step * (seq_along(sizes) == arm)
    })))
    options <- lapply(setdiff(which(sizes > 0), to), function(from) {
      replace(sizes, c(from, to), sizes[c(from, to)] + c(-1, 1) * min(step, sizes[[from]]))
    })
    found <- if (length(options)) values(options) else -Inf
    if (max(found) > best + 1e-12) {
      sizes <- options[[which.max(found)]]
      best <- max(found)
    } else {
      step <- step / 2
    }
  }
  run$plan$sizes <- sizes
  best > first + run$tolerance
}

#' Improve a run's plan until no coordinate can jump to a better value
#' @inheritParams exchange
#' @param is_near Flag: whether the plan is thought to be near the best.
#' @return Flag: whether that end was reached.
#' @noRd
improve_plan <- function(run, is_near) {
  if (!is_near) {
    sweep_widely(run)
  }
  for (round in seq_len(most_rounds)) {
    run$done <- 1 - 0.6^(round - 0.5)
    allocate_subjects(run)
    has_settled <- sweep_locally(run)
    run$done <- 1 - 0.6^round
    if (!any(sweep_widely(run), allocate_subjects(run)) && has_settled) {
      return(TRUE)
    }
  }
  FALSE
}

#' The least gain in the log criterion that is worth pursuing
#' @inheritParams shared_level
#' @noRd
search_tolerance <- function(judge) {
  if (judge$is_closed_form) {
    return(search_tolerances[["exact"]])
  }
  min(search_tolerances[["simulated"]] * sqrt(max(judge$cost / usual_cost, 1)), loosest_tolerance)
}

#' Whether a judge is costly, and the linearised one agrees with it well enough to drop plans for it
#'
#' The linearisation knows nothing of censoring, nor of effects on the residual variance.
#' @param linearised Environment from `new_judge()`.
#' @inheritParams arm_keys
#' @noRd
can_screen <- function(linearised, judge, plan) {
  value <- function(judge) judge_plans(judge, list(plan), shared_level(judge, 2))$value
  judge$cost > usual_cost &&
    is.null(judge$search$censoring) &&
    isTRUE(abs(value(linearised) - value(judge)) < screen_agreement)
}

#' Stop if the search has found no plan at which the model is defined for every draw
#' @inheritParams arm_keys
#' @noRd
check_defined <- function(judge, plan) {
  if (length(judge$search$draws) > 1 && judge_plans(judge, list(plan), 0)$value == -Inf) {
    abort(
      "not_finite",
      "Every design that was tried leaves the model undefined at some draw in `theta`. Leave out ",
      "the draws that the model cannot have, or narrow the ranges in `vary`."
    )
  }
}

#' The best plan that the search finds
#' @inheritParams new_judge
#' @param plan List: the start.
#' @param has_time Function that says whether there is time left.
#' @return List: the `plan`, the `flat` coordinates, the number of arms `tried`, the `tolerance`,
#'   and the flags `converged` and `out_of_time`.
#' @noRd
search_plans <- function(search, plan, seed, control, has_time) {
  bar <- progress_bar(control$progress)
  on.exit(bar$close())
  run <- list2env(list(plan = plan, done = 0, out_of_time = FALSE, stage = "Linearised"))
  run$go_on <- function() {
    bar$update(run$stage, run$done)
    run$out_of_time <- run$out_of_time || !has_time()
    !run$out_of_time
  }
  judge <- calibrate_judge(new_judge(search, "rough", seed, control), plan)
  # In nine searches the linearisation at simulated effects led to within 0 to 3% of the best
  # design, and that at zero effects to within 0.2 to 6%.
  run$judge <- linearised <- new_judge(search, "conditional", seed, control)
  has_start <- !judge$is_closed_form && judge_plans(linearised, list(plan), 0)$value > -Inf
  if (has_start) {
    run$tolerance <- search_tolerances[["start"]]
    improve_plan(run, is_near = FALSE)
    calibrate_judge(judge, run$plan)
  }
  run$judge <- judge
  run$tolerance <- search_tolerance(judge)
  run$screen <- if (has_start && can_screen(linearised, judge, run$plan)) linearised
  run$stage <- "Searching"
  run$done <- 0
  # The user's start takes the linearised design's place if it is better, and may be far off.
  is_near <- has_start && race_plans(run, list(plan))$gain == 0
  has_ended <- improve_plan(run, is_near)
  check_defined(judge, run$plan)
  list(
    plan = run$plan,
    flat = if (!run$out_of_time) run$flat,
    tried = length(judge$known),
    tolerance = run$tolerance,
    converged = has_ended && !run$out_of_time,
    out_of_time = run$out_of_time
  )
}
