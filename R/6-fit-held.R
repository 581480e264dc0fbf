# The maximum of a likelihood with one parameter held, for profiles.

#' The core's result for `held_maximum()`
#' @inheritParams held_maximum
#' @param parameters List from `new_parameters()`, in which the parameter is not free.
#' @param start Named numbers: the whole vector.
#' @param is_alone Flag: only evaluate.
#' @noRd
solve_held <- function(surface, parameters, start, is_alone) UseMethod("solve_held", surface$model)

#' @export
solve_held.latentfim_mixed_model <- function(surface, parameters, start, is_alone) {
  problem <- surface$problem
  problem$parameters <- parameters
  routine <- if (is_alone) "mixed_evaluate" else "mixed_climb"
  evaluate_problem(problem, start, surface$control, routine = routine)
}

#' @export
solve_held.latentfim_mixture_model <- function(surface, parameters, start, is_alone) {
  model <- replace(surface$model, "fixed", list(start[!parameters$free]))
  sample <- surface$sample
  if (is_alone) {
    return(solve_mixture(model, "mixture_evaluate", start, y = sample$y, weights = sample$weights))
  }
  fit_sample(model, sample, start, "em", surface$control)
}
