#' Simulate responses
#'
#' Draws new subjects: new random effects, then new responses, at the data's own times, doses and
#' covariates. The values are the true ones, before any censoring.
#'
#' @param object A model, or a fit, whose estimates and data are then used.
#' @param nsim Whole number: the replicates.
#' @param seed `NULL`, or a whole number. With one, R's random stream is left untouched.
#' @param data Data frame. It needs no response; if it has one, rows where that is missing stay so.
#' @param group String: the column that identifies the subjects.
#' @param theta Named numbers: a value for each free parameter.
#' @param n Whole number: the size of a mixture's sample.
#' @param ... Not used.
#' @return A data frame with a column per replicate and the attribute `seed`, as for
#'   [stats::simulate()]. For a model it has every row of `data`, with `NA` in those that are no
#'   observation. For a fit it has the observations that were used, as [fitted()] has.
#' @examples
#' model <- mixed_model(y ~ dpois(exp(a + b * week)), start = c(a = 1, b = 0), random = "a")
#' visits <- expand.grid(week = 0:2, id = 1:2)
#' simulate(model, nsim = 3, data = visits, group = "id", theta = c(a = 1, b = 0.2, omega2.a = 0.5))
#'
#' simulate(mixture_model("poisson", 2), n = 4, theta = c(lambda1 = 1, lambda2 = 9, alpha1 = 0.5))
#' @name latentfim-simulate
NULL

#' @rdname latentfim-simulate
#' @export
simulate.latentfim_mixed_model <- function(object, nsim = 1, seed = NULL, data, group, theta, ...) {
  check_no_dots(...)
  problem <- bind_design(check_model(object), data, group, theta)
  simulation_frame(nsim, seed, problem$sheet$data, function(count, seed) {
    draws <- matrix(NA_real_, nrow(problem$sheet$data), count)
    draws[problem$rows, ] <- simulate_problem(problem, problem$theta, count, seed)
    draws
  })
}

#' @rdname latentfim-simulate
#' @export
simulate.latentfim_mixed_fit <- function(object, nsim = 1, seed = NULL, ...) {
  check_no_dots(...)
  problem <- problem_of(object)
  observed <- observed_records(problem)
  simulation_frame(nsim, seed, object$data[problem$rows[observed], 0], function(count, seed) {
    simulate_problem(problem, object$theta, count, seed)[observed, , drop = FALSE]
  })
}

#' @rdname latentfim-simulate
#' @export
simulate.latentfim_mixture_model <- function(object, nsim = 1, seed = NULL, n, theta, ...) {
  check_no_dots(...)
  n <- check_count(if (!missing(n)) n, "n")
  theta <- mixture_theta(check_model(object), theta)
  simulation_frame(nsim, seed, list2DF(nrow = n), function(count, seed) {
    simulate_mixture(object, theta, n, count, seed)
  })
}

#' @rdname latentfim-simulate
#' @export
simulate.latentfim_mixture_fit <- function(object, nsim = 1, seed = NULL, ...) {
  check_no_dots(...)
  model <- check_fit(object)$model
  simulate(model, nsim = nsim, seed = seed, n = object$n_subjects, theta = object$theta)
}

#' A model bound to a design, with its whole parameter vector as `theta`
#' @param model A `latentfim_mixed_model`.
#' @param data,group,theta The arguments.
#' @noRd
bind_design <- function(model, data, group, theta) {
  check_can_simulate(model)
  theta <- check_named_numbers(if (!missing(theta)) theta, "theta")
  problem <- bind_data(model, data, group, "design", theta = theta)
  problem$theta <- complete_theta(problem$parameters, theta, model$fixed)
  problem
}

#' Stop if a model has no distribution to draw from
#' @inheritParams bind_design
#' @noRd
check_can_simulate <- function(model) {
  if (model$distribution$family == "log_density") {
    abort(
      "cannot_simulate",
      "A model given by `log_density()`, or by a likelihood function, cannot be ",
      "simulated: a formula for the density does not say how to draw from it. ",
      "Write it with one of the distributions in ?mixed_model."
    )
  }
}

#' Draws for each record
#' @param problem List from `bind_data()`.
#' @param theta Named numbers: the whole vector.
#' @param count,seed Numbers.
#' @param settings List from `saem_control()`.
#' @return Matrix with a column per replicate.
#' @noRd
simulate_problem <- function(problem, theta, count, seed, settings = saem_control()) {
  check_can_simulate(problem$model)
  solve_problem(
    problem,
    "mixed_simulate",
    theta,
    replicates = count,
    seed = seed,
    settings = settings,
    at = "these values for a simulated subject"
  )$draws
}

#' Draws from a mixture
#' @param model A `latentfim_mixture_model`.
#' @param size Number: the sample's.
#' @inheritParams simulate_problem
#' @noRd
simulate_mixture <- function(model, theta, size, count, seed, settings = saem_control()) {
  solve_mixture(
    model,
    "mixture_simulate",
    theta,
    size = size,
    replicates = count,
    seed = seed,
    settings = settings
  )$draws
}

#' Draws in the form that `stats::simulate()` returns
#' @param nsim,seed The arguments.
#' @param like Data frame with the rows wanted.
#' @param draw Function of the count and the seed that gives a matrix.
#' @noRd
simulation_frame <- function(nsim, seed, like, draw) {
  nsim <- check_count(nsim, "nsim")
  check_limit(nsim * nrow(like), "cells", "numbers in a result")
  seed <- check_seed(seed)
  if (is.null(seed) && !exists(".Random.seed", globalenv(), inherits = FALSE)) {
    stats::runif(1)
  }
  state <- seed %||% get(".Random.seed", globalenv())
  structure(
    stats::setNames(matrix_columns(draw(nsim, core_seed(seed))), paste0("sim_", seq_len(nsim))),
    class = "data.frame",
    row.names = .row_names_info(like, 0L),
    seed = state
  )
}

#' For each record, the limits beyond which a simulated response is censored
#' @inheritParams simulate_problem
#' @param censoring The argument: NULL, or `lower` and `upper`, each a number or a column's name.
#' @return List: `lower` and `upper`, and the other ends of their intervals, `below` and `above`.
#' @noRd
censoring_limits <- function(problem, censoring) {
  model <- problem$model
  sheet <- problem$sheet
  if (is.null(censoring) && has_censoring(model)) {
    censoring <- infer_limits(problem)
  }
  censoring <- as.list(censoring)
  if (
    length(censoring) &&
      !(has_unique_names(censoring) && all(names(censoring) %in% c("lower", "upper")))
  ) {
    abort(
      "argument",
      "`censoring` must name its limits `lower` and `upper`, as in `list(lower = 0.5)`."
    )
  }
  is_used <- observed_rows(problem)
  limit <- function(side, none) {
    given <- censoring[[side]] %||% none
    if (is_string(given)) {
      values <- required_column(sheet$data, given, "named by `censoring`")
      response <- sheet$data[[code_text(model$response$value)]]
      given <- as_numbers(in_unit_of(values, response), given, sheet, is_used)
    }
    if (!is.numeric(given) || !length(given) %in% c(1, length(is_used))) {
      abort("argument", "Each limit in `censoring` must be a number or the name of a column.")
    }
    rep_len(as.double(replace(given, is.na(given), none)), length(is_used))[problem$rows]
  }
  limits <- list(lower = limit("lower", -Inf), upper = limit("upper", Inf))
  if (any(limits$lower >= limits$upper)) {
    abort("argument", "In `censoring`, `lower` must be below `upper`.")
  }
  c(limits, simulated_far_ends(problem, limits))
}

#' Whether a problem's data have the response and the column that marks its censoring
#' @inheritParams simulate_problem
#' @noRd
shows_censoring <- function(problem) {
  response <- problem$model$response
  needed <- c(all.vars(response$value), all.vars(response$status), problem$model$censored)
  all(needed %in% names(problem$sheet$data))
}

#' The censoring that the data show, where they leave no doubt
#' @inheritParams simulate_problem
#' @noRd
infer_limits <- function(problem) {
  model <- problem$model
  has <- function(expr) all(all.vars(expr) %in% names(problem$sheet$data))
  is_used <- observed_rows(problem)
  limits <- list()
  if (shows_censoring(problem)) {
    response <- read_response(model, problem$sheet, is_used)[is_used]
    side <- read_censoring(model, problem$sheet, is_used)[is_used]
    limits <- Filter(
      length,
      list(lower = unique(response[side == 1]), upper = unique(response[side == -1]))
    )
    is_inside <- all(lengths(limits) == 1) &&
      isTRUE(all(response >= (limits$lower %||% -Inf) & response <= (limits$upper %||% Inf)))
    if (!is_inside) limits <- list()
  } else if (!is.null(model$response$status) && has(model$response$value)) {
    # Times with no status are the ends of follow-up.
    limits[[if (model$response$side == 1) "lower" else "upper"]] <- read_response(
      model,
      problem$sheet,
      is_used
    )
  }
  if (!length(limits)) {
    abort(
      "censoring",
      "The model has censoring, but the data do not show one limit for every row. Give it as ",
      "`censoring = list(lower = , upper = )`, by numbers or names of columns; `list()` means none."
    )
  }
  limits
}

#' A problem with new responses, censored at its limits
#' @inheritParams simulate_problem
#' @param draws Numbers, one per record.
#' @param limits List from `censoring_limits()`.
#' @noRd
with_responses <- function(problem, draws, limits) {
  draws[is.na(draws)] <- 0
  response <- pmin(pmax(draws, limits$lower), limits$upper)
  censoring <- problem$records$observed * sign(response - draws)
  end <- ifelse(censoring > 0, limits$below, limits$above)
  # A draw beyond the interval's other end is censored there, since it does not lie in the interval.
  is_beyond <- censoring != 0 & (end - draws) * censoring > 0
  problem$records$response <- ifelse(is_beyond, end, response)
  problem$records$censoring <- censoring
  problem$records$limit <- ifelse(censoring == 0 | is_beyond, Inf, end)
  problem
}
