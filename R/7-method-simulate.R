#' Simulate responses
#'
#' Draws new subjects: new random effects, then new responses, at the data's own times, doses and
#' covariates. The values are the true ones, before any censoring.
#'
#' With [hazard()], a simulated study has other rows than the data: events come at times of their
#' own, and a subject who leaves has no later rows. `format = "data"` gives these studies, ready to
#' be fitted. In columns, a hazard's row counts the events since its previous one, rows after a
#' subject has left are `NA`, and the attribute `events` has each event's `sim`, `id`, `endpoint`
#' and `time`.
#'
#' With `uncertainty`, the parameters are drawn from a normal distribution on scales that keep them
#' in range: a population value's own transform, standard deviations for variances, and Fisher's
#' transform of the partial correlations for covariances. Parameters on a boundary are held there.
#' The attribute `theta` has the draws, a row per replicate.
#'
#' @param object A model, or a fit, whose estimates and data are then used.
#' @param nsim Whole number: the replicates.
#' @param seed `NULL`, or a whole number. With one, R's random stream is left untouched.
#' @param data Data frame. It needs no response; if it has one, rows where that is missing stay so.
#' @param group String: the column that identifies the subjects.
#' @param theta Named numbers: a value for each free parameter.
#' @param format String: `"columns"`, or `"data"` for the replicates' whole data sets one below
#'   the other, numbered in a column `sim`.
#' @param newdata `NULL`, or for a fit a data frame of other subjects, times and doses. It needs no
#'   response. Every subject is new, even if the fit has one of its name. Without their column, the
#'   rows are one subject if there are dosing records or a hazard, and otherwise one each.
#' @param uncertainty Flag: draw each replicate's parameters from the estimates' distribution.
#' @param information String: the type of [vcov()] that this is taken from.
#' @param n Whole number: the size of a mixture's sample.
#' @param ... Not used.
#' @return A data frame with a column per replicate and the attribute `seed`, as for
#'   [stats::simulate()]. For a model, or with `newdata`, it has every row, with `NA` in those
#'   that are no observation. For a fit it has the observations that were used, as [fitted()] has.
#'   For a multivariate mixture each column is a matrix, without the cells that a fit's data lack.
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
simulate.latentfim_mixed_model <- function(
  object,
  nsim = 1,
  seed = NULL,
  data,
  group,
  theta,
  format = c("columns", "data"),
  ...
) {
  check_no_dots(...)
  design <- bind_design(check_model(object), data, group, theta)
  simulate_design(design, nsim, seed, format, plain_data(data), seq_len(nrow(data)))
}

#' @rdname latentfim-simulate
#' @export
simulate.latentfim_mixed_fit <- function(
  object,
  nsim = 1,
  seed = NULL,
  format = c("columns", "data"),
  newdata = NULL,
  uncertainty = FALSE,
  information = "observed",
  ...
) {
  check_no_dots(...)
  object <- check_fit(object)
  check_can_simulate(object$model)
  parameters <- NULL
  if (check_flag(uncertainty, "uncertainty")) {
    spread <- estimate_distribution(object, information)
    parameters <- function(count, seed) draw_parameters(object, spread, count, seed)
  } else {
    warn_ignored(if (!missing(information)) "information", "`uncertainty` is FALSE")
  }
  if (is.null(newdata)) {
    data <- object$data
    problem <- problem_of(object)
    rows <- problem$records$row[observed_records(problem)]
  } else {
    data <- plain_data(newdata, "newdata")
    # A blank response is a place for the draws, and does not mean that nothing is observed.
    response <- intersect(all.vars(object$model$observations$response), names(data))
    data[Filter(function(name) all(is.na(data[[name]])), response)] <- NULL
    problem <- bind_new(object, data, "population", NULL, "design")
    rows <- seq_len(nrow(data))
  }
  simulate_design(as_design(problem, object$theta), nsim, seed, format, data, rows, parameters)
}

#' The result of `simulate()` for a mixed model
#' @param design List from `as_design()`.
#' @param nsim,seed,format The arguments.
#' @param data Data frame that the design was made from.
#' @param rows Integer: those of its rows that columns have.
#' @param parameters NULL, or a function of the count and the seed that draws whole vectors.
#' @noRd
simulate_design <- function(design, nsim, seed, format, data, rows, parameters = NULL) {
  format <- check_choice(format, c("columns", "data"), "format")
  studies <- NULL
  vectors <- NULL
  frame <- simulation_frame(nsim, seed, data[rows, 0], function(count, seed) {
    vectors <<- if (!is.null(parameters)) parameters(count, seed)
    if (format == "columns" && !changes_rows(design)) {
      draws <- simulate_problem(design, vectors %||% design$theta, count, seed)
      return(draws[match(rows, design$records$row), , drop = FALSE])
    }
    studies <<- simulate_studies(design, vectors %||% design$theta, count, seed)
    matrix(vapply(studies, study_column(design, rows), numeric(length(rows))), length(rows))
  })
  theta <- if (length(vectors)) do.call(rbind, vectors)[, design$parameters$free, drop = FALSE]
  if (format == "data") {
    return(structure(study_data(design, studies), seed = attr(frame, "seed"), theta = theta))
  }
  events <- if ("hazard" %in% families(design$model)) study_events(design, studies)
  structure(frame, events = events, theta = theta)
}

#' @rdname latentfim-simulate
#' @export
simulate.latentfim_mixture_model <- function(object, nsim = 1, seed = NULL, n, theta, ...) {
  check_no_dots(...)
  n <- check_count(if (!missing(n)) n, "n")
  model <- with_columns_of(check_model(object), theta)
  mixture_samples(model, mixture_theta(model, theta), n, nsim, seed)
}

#' @rdname latentfim-simulate
#' @export
simulate.latentfim_mixture_fit <- function(object, nsim = 1, seed = NULL, ...) {
  check_no_dots(...)
  object <- check_fit(object)
  size <- check_count(object$n_subjects, "n")
  mixture_samples(object$model, object$theta, size, nsim, seed, missing_cells(object))
}

#' A model bound to a design, as `as_design()` gives it
#' @param model A `latentfim_mixed_model`.
#' @param data,group,theta The arguments.
#' @noRd
bind_design <- function(model, data, group, theta) {
  check_can_simulate(model)
  theta <- check_named_numbers(if (!missing(theta)) theta, "theta")
  problem <- bind_data(model, data, group, "design", theta = theta)
  theta <- with_default_values(model, theta, problem$parameters)
  as_design(problem, complete_theta(problem$parameters, theta, model$fixed))
}

#' Stop if a model has no distribution to draw from
#' @inheritParams bind_design
#' @noRd
check_can_simulate <- function(model) {
  if ("log_density" %in% families(model)) {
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
#' @param theta Named numbers: the whole vector. Or a list of them, one for each replicate.
#' @param count,seed Numbers.
#' @param settings List from `saem_control()`.
#' @param routine String.
#' @return Matrix with a column per replicate, or from "mixed_studies" a list of studies.
#' @noRd
simulate_problem <- function(
  problem,
  theta,
  count,
  seed,
  settings = saem_control(),
  routine = "mixed_simulate"
) {
  check_can_simulate(problem$model)
  if (is.list(theta)) {
    return(simulate_each(problem, theta, seed, routine))
  }
  solve_problem(
    problem,
    routine,
    theta,
    replicates = count,
    seed = seed,
    settings = settings,
    at = "these values for a simulated subject"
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
    if (is.numeric(given) && !is.null(names(given)) && !is.null(problem$records[["endpoint"]])) {
      check_known(names(given), names(families(model)), "censoring", "model's endpoints")
      by_record <- given[names(families(model))][record_endpoints(problem)]
      given <- replace(rep(none, length(is_used)), problem$records$row, by_record)
    }
    if (is_string(given)) {
      values <- required_column(sheet$data, given, "named by `censoring`")
      response <- sheet$data[[code_text(model$observations$response)]]
      given <- as_numbers(in_unit_of(values, response), given, sheet, is_used)
    }
    if (!is.numeric(given) || !length(given) %in% c(1, length(is_used))) {
      abort("argument", "Each limit in `censoring` must be a number or the name of a column.")
    }
    given <- rep_len(as.double(given), length(is_used))[problem$records$row]
    replace(given, is.na(given) | !can_be_censored(model)[record_endpoints(problem)], none)
  }
  limits <- list(lower = limit("lower", -Inf), upper = limit("upper", Inf))
  if (any(limits$lower >= limits$upper)) {
    abort("argument", "In `censoring`, `lower` must be below `upper`.")
  }
  c(limits, simulated_far_ends(problem, limits))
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
    response <- read_response(model, problem$sheet, is_used)[problem$records$row]
    side <- read_censoring(model, problem$sheet, is_used)[problem$records$row]
    records <- which(problem$records$observed)
    own <- lapply(split(records, record_endpoints(problem)[records]), function(records) {
      shown_limits(response[records], side[records])
    })
    if (!anyNA(unlist(own)) && any(is.finite(unlist(own)))) {
      names(own) <- names(families(model))[as.integer(names(own))]
      limits <- lapply(c(lower = 1, upper = 2), function(end) vapply(own, `[[`, 0, end))
    }
  } else if (!is.null(model$observations$status) && has(model$observations$response)) {
    # Times with no status are the ends of follow-up.
    limits[[if (model$observations$side == 1) "lower" else "upper"]] <- read_response(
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

#' The lower and the upper limit of some responses: infinite if there is none, NA if it is unclear
#' @param response,side Numbers.
#' @noRd
shown_limits <- function(response, side) {
  limit <- function(code) {
    found <- unique(response[which(side == code)])
    if (length(found) > 1 || any((response - found) * code < 0)) NA else c(found, -code * Inf)[[1]]
  }
  c(limit(1), limit(-1))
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
